"""Each precision: ResNet-50's speed against OpenVINO used directly, and recall on real recordings.

    python benchmarks/precision.py speed DATA --clock cpu
    python benchmarks/precision.py recall DATA [--sets london/val ...] [--learned FOLDER]

`speed` takes London's photographs at 480 x 640, from uint8 pixels to a unit descriptor. The peer
gets torchvision's network with the same random weights, as OpenVINO's tutorials convert it.
`recall` turns the check off, so that it shows what each precision would do, and what the check
measures there. `Worse` is the recall with the error made 2, 4 and 8 times as large, from which the
check's limit was chosen. LiDAR is scored within 1 m. `--learned` is the output of learn_map.py.
"""

from functools import partial
from pathlib import Path

import numpy as np
import torch
import torchvision
from real_sets import ENCODERS, SETS
from recordings import TABLES
from stopwatch import make_parser, timed

from pit30m_retrieval import load_encoder, read_table
from pit30m_retrieval.config.composing import compose
from pit30m_retrieval.datamodules.fast_embedding import spread_sample
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.frames.splits import benchmark_frames
from pit30m_retrieval.mapping.encoders import load_or_fit_encoder
from pit30m_retrieval.models.deployment import precision as ours
from pit30m_retrieval.models.deployment.inference import in_steps
from pit30m_retrieval.models.deployment.runtimes import import_runtime, quiet
from pit30m_retrieval.models.encoder import new_encoder
from pit30m_retrieval.models.preprocessing.images import IMAGENET_MEAN, IMAGENET_STD, standardise

PRECISIONS = {"float32": "f32", "bfloat16": "bf16", "int8": "f32"}
CAMERA_MODELS = {"netvlad_lite": "model=netvlad_lite", "pooled": ENCODERS["pooled"]}


def inputs_of(encoder, frames, most):
    return spread_sample(encoder, frames.take, len(frames), most)


def peer_embed(encoder, precision, inputs):
    openvino, nncf = (import_runtime(name, "openvino") for name in ("openvino", "nncf"))
    network = torchvision.models.resnet50().eval()
    network.fc = torch.nn.Identity()
    network.load_state_dict(encoder.backbone.net.state_dict())
    prepare = partial(standardise, mean=IMAGENET_MEAN, std=IMAGENET_STD)
    frames = prepare(inputs).split(1)
    with quiet():
        model = openvino.convert_model(network, example_input=frames[0], input=[frames[0].shape])
        if precision == "int8":
            model = nncf.quantize(model, nncf.Dataset([frame.numpy() for frame in frames]))
    options = {
        "INFERENCE_PRECISION_HINT": PRECISIONS[precision],
        "INFERENCE_NUM_THREADS": torch.get_num_threads(),
        "ENABLE_CPU_PINNING": False,
    }
    compiled = openvino.compile_model(model, "CPU", options)

    def embed(batch):
        pooled = np.concatenate([compiled(prepare(frame).numpy())[0] for frame in batch.split(1)])
        return pooled / np.linalg.norm(pooled, axis=1, keepdims=True)

    return embed


def speed(options):
    resnet = ["model=resnet50", "model.weights=null", "model.image_size=[480,640]"]
    encoder = new_encoder(compose("eval", resnet)["model"], 0).eval()
    inputs = inputs_of(encoder, read_table(options.data / TABLES["london"]), 4)
    torch_s, expected = timed(partial(in_steps(encoder), inputs), options.clock, 2)
    print(f"torch in float32: {1e3 * torch_s / len(inputs):.0f} ms a frame")
    print("| Precision | Ours, ms | OpenVINO, ms | Its time over ours | Cosines with float32 |")
    for precision in PRECISIONS:
        both = (
            ours.stand_in(encoder, precision, inputs, live=False),
            peer_embed(encoder, precision, inputs),
        )
        turns = [[timed(partial(one, inputs), options.clock) for one in both] for _ in range(5)]
        own_ms, peer_ms = 1e3 * np.min([[s for s, _ in turn] for turn in turns], 0) / len(inputs)
        cosines = ", ".join(f"{(found * expected).sum(1).min():.4f}" for _, found in turns[0])
        print(
            f"| {precision} | {own_ms:.0f} | {peer_ms:.0f} | {peer_ms / own_ms:.2f} | {cosines} |",
            flush=True,
        )


def encoders_of(name, map_frames, options):
    table, *_, encoders = SETS[name]
    if "spectral" not in encoders:
        for label, settings in CAMERA_MODELS.items():
            model, cpu = compose("eval", settings.split())["model"], torch.device("cpu")
            yield (
                label,
                load_or_fit_encoder(None, model, map_frames, LoaderSettings(), cpu, 0, False),
            )
    elif options.learned:
        yield "polar_net", load_encoder(options.learned / f"{table}-0/best.ckpt")


def recall_of(map_frames, queries, stored, asked, radius_m):
    """The share of the queries on the map whose best match lies within the radius."""
    apart_m = np.linalg.norm(queries.xy[:, None] - map_frames.xy, axis=2)
    found_m = apart_m[np.arange(len(asked)), (asked @ stored.T).argmax(axis=1)]
    return 100 * (found_m <= radius_m).sum() / (apart_m.min(axis=1) <= radius_m).sum()


def magnified(times, found, exact):
    worse = exact + times * (found - exact)
    return worse / np.linalg.norm(worse, axis=1, keepdims=True)


def recall(options):
    print("| Set | Encoder | Precision | Map and queries | Queries alone | Error share | Worse |")
    for name in options.sets:
        table, split, radius_m, encoders = SETS[name]
        radius_m = 1 if "spectral" in encoders else radius_m
        tables = benchmark_frames(read_table(options.data / TABLES[table]), split)
        score = partial(recall_of, *tables, radius_m=radius_m)
        for label, encoder in encoders_of(name, tables[0], options):
            inputs = [inputs_of(encoder, frames, len(frames)) for frames in tables]
            samples = [inputs_of(encoder, one, ours.frames_to_sample("int8")) for one in tables]
            for precision in PRECISIONS:
                descriptors, shares = [], []
                for whole, sample in zip(inputs, samples, strict=True):
                    embed = ours.stand_in(encoder, precision, sample[::2], live=False)
                    descriptors.append(np.concatenate([embed(part) for part in whole.split(32)]))
                    compared = sample[1::2]
                    shares.append(ours.error_share(embed(compared), encoder.embed(compared)))
                if precision == "float32":
                    exact = descriptors
                worse = "/".join(
                    f"{score(*map(partial(magnified, times), descriptors, exact)):.1f}"
                    for times in (2, 4, 8)
                )
                print(
                    f"| {name} | {label} | {precision} | {score(*descriptors):.1f} | "
                    f"{score(exact[0], descriptors[1]):.1f} | {max(shares):.3f} | {worse} |",
                    flush=True,
                )


def main():
    parser = make_parser(__doc__)
    parser.add_argument("part", choices=("speed", "recall"))
    parser.add_argument("data", type=Path)
    parser.add_argument("--sets", nargs="+", default=["london/val", "gardens"], choices=SETS)
    parser.add_argument("--learned", type=Path)
    options = parser.parse_args()
    {"speed": speed, "recall": recall}[options.part](options)


if __name__ == "__main__":
    main()
