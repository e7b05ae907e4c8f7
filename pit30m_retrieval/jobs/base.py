"""What the jobs that embed a table with one encoder have in common."""

from typing import Any

from pydantic import NonNegativeInt

from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.localization.settings import InferenceSettings
from pit30m_retrieval.mapping.encoders import Checkpoint, load_or_fit_encoder
from pit30m_retrieval.models.encoder import Encoder
from pit30m_retrieval.settings import UserPath


class EncoderJob(InferenceSettings):
    checkpoint: Checkpoint | None
    model: dict[str, Any] | None = None
    seed: NonNegativeInt
    output_dir: UserPath

    def make_encoder(self, map_frames: FrameTable) -> Encoder:
        device = self.trainer.device
        return load_or_fit_encoder(
            self.checkpoint, self.model, map_frames, self.loader, device, self.seed, self.trust_code
        )
