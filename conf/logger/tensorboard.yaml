name: tensorboard  # for train: in output_dir/tensorboard, beside the CSV log
