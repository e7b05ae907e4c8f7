name: wandb  # beside the CSV log
project: pit30m-retrieval
offline: false
