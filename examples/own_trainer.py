"""Train under a Lightning Trainer of your own, and score its checkpoint.

python examples/own_trainer.py frames.csv run
"""

import sys
from pathlib import Path

from pytorch_lightning import Trainer

from pit30m_retrieval import evaluate, lightning_modules

if __name__ == "__main__":
    table, output_dir = sys.argv[1:]
    module, datamodule = lightning_modules(table, experiment="smoke")
    trainer = Trainer(max_epochs=2, limit_train_batches=3, default_root_dir=output_dir)
    trainer.fit(module, datamodule)
    print(f"val score {trainer.callback_metrics['val/score']:.1f}")

    checkpoint = Path(output_dir, "final.ckpt")
    trainer.save_checkpoint(checkpoint)
    print(evaluate(table, checkpoint=checkpoint))
