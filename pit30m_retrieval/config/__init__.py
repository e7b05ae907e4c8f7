"""From presets and overrides to the settings of a job, and the record that a job leaves."""
