intensity_max: null  # the raw intensity that becomes 1; null finds one scale for each recording
