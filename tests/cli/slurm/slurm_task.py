"""A task of test_slurm.py: runs commands, and prints what its own rank does."""

import json
import sys

import torch

from pit30m_retrieval.cli.main import main
from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.localization.refinement.methods.lidar import LidarRefiner
from pit30m_retrieval.models.checkpoint import fingerprint
from pit30m_retrieval.models.families.cnn import CnnEncoder
from pit30m_retrieval.training.validation import Validator

fit_start, validate = CnnEncoder.fit_start, Validator.__call__
build_geometry = LidarRefiner.build_geometry


def fit_differently_on_each_rank(self, sample):
    fit_start(self, sample)
    with torch.no_grad():
        for parameter in self.pooling.parameters():
            parameter += ranks.rank()


def validate_aloud(self, encoder, scratch):
    print("weights", fingerprint(encoder))
    return validate(self, encoder, scratch)


def build_aloud(self, row):
    print("geometry", row)
    return build_geometry(self, row)


if __name__ == "__main__":
    LidarRefiner.build_geometry = build_aloud
    CnnEncoder.fit_start, Validator.__call__ = fit_differently_on_each_rank, validate_aloud
    for command in json.loads(sys.argv[1]):
        main(command)
