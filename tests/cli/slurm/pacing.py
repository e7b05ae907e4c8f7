import os
import time
from pathlib import Path

from pytorch_lightning import Callback


class UntilSecondRestart(Callback):
    """Takes slow steps, so that a test has time to stop the job, and says when it does."""

    def on_train_batch_end(self, trainer, *_):
        restarts = int(os.environ.get("SLURM_RESTART_COUNT", 0))
        Path(f"training-{restarts}").touch()
        trainer.should_stop = restarts == 2
        time.sleep(0.5)
