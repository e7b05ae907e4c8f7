name: smooth_ap
temperature: 0.01  # a difference in cosine of this size counts as a clear order
