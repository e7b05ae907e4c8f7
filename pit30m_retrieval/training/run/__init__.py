"""What `train` adds around the LightningModule: its Trainer, folder, logs and resuming."""
