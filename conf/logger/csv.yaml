name: csv  # output_dir/logs/version_N/metrics.csv
