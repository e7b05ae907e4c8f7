"""The encoder that a database carries."""

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.models.checkpoint import load_encoder
from pit30m_retrieval.models.encoder import Encoder

ENCODER_FILE = "encoder.ckpt"


def encoder_of(database: Database, trust_code: bool = False) -> Encoder:
    """The encoder that made a database, and so the only one that can query it."""
    path = database.attachment(ENCODER_FILE)
    if path is None:
        raise UserError(
            f"{database.path} holds descriptors but no encoder to describe a frame with; "
            "give your own with descriptors= or Database.search, or make the map with an encoder"
        )
    return load_encoder(path, trust_code)
