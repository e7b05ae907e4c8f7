"""The help texts. Nothing heavy is imported, so they appear at once."""

from dataclasses import dataclass

from pit30m_retrieval.conf_folder import CONF_DIR, group_choices


@dataclass(frozen=True)
class Command:
    summary: str
    examples: tuple[str, ...]
    groups: tuple[str, ...] = ()


COMMANDS = {
    "demo": Command(
        "build a synthetic city, train two small encoders on it and score them",
        ("", "output_dir=my-demo seed=1"),
    ),
    "train": Command(
        "train an encoder; writes best.ckpt and last.ckpt, and resumes if run again",
        (
            "experiment=smoke data.path=frames.csv output_dir=run",
            "model=bev_resnet50 tuples.positive_radius_m=1.5 data.path=frames.csv output_dir=run",
            "init_from=run/best.ckpt optimizer._target_=torch.optim.SGD data.path=frames.csv",
            "hydra/launcher=slurm trainer.devices=4 data.path=frames.csv output_dir=run",
        ),
        ("experiment", "model", "loss", "data", "logger"),
    ),
    "eval": Command(
        "localize a table's queries against its map and score the answers",
        (
            "checkpoint=run/best.ckpt data.path=frames.csv output_dir=results",
            "database=map data.path=frames.csv search=gps search.radius_m=30 output_dir=results",
            "model=spectral refine=lidar data.path=frames.csv output_dir=results",
            "checkpoint=[camera.ckpt,lidar.ckpt] refine=both data.path=frames.csv",
        ),
        ("model", "data", "search", "refine"),
    ),
    "export": Command(
        "embed a table's map frames and store them as a database",
        (
            "checkpoint=run/best.ckpt data.path=frames.csv output_dir=map",
            "model=spectral refine=lidar data.path=frames.csv output_dir=map",
            "append=true data.path=new-trips.csv output_dir=map",
            "database=map refine=camera",
        ),
        ("model", "data", "refine"),
    ),
    "localize": Command(
        "find the poses of frames in a database; writes predictions.csv",
        (
            "database=map data.path=queries.csv output_dir=answers",
            "database=map refine=lidar track.enabled=true pose_files=[tum] data.path=drive.csv",
        ),
        ("data", "search", "refine"),
    ),
    "ros": Command(
        "run as a ROS 2 node that localizes a sensor's messages",
        (
            "database=map lidar_topic=/velodyne_points",
            "database=map odometry_topic=/odom mount=[0.2,0,1.1,0,0,0]",
        ),
        ("refine",),
    ),
    "inspect": Command(
        "say what a dataset holds, draw it, and write its frame table",
        ("data.path=frames.csv output_dir=look",),
        ("data",),
    ),
    "convert": Command(
        "write an encoder as ONNX, or a database as hloc's files",
        (
            "to=onnx checkpoint=run/best.ckpt output_dir=deploy",
            "to=hloc database=map data.path=queries.csv image_root=images output_dir=hloc",
        ),
    ),
    "report": Command(
        "rebuild report.html from saved results, or compare several runs",
        ("runs=[results,other-results] output_dir=comparison",),
    ),
    "trajectory": Command(
        "score an estimated trajectory against a reference",
        ("reference=truth.txt estimate=slam.txt align=se3 output_dir=results",),
    ),
    "merge-submaps": Command(
        "find which submaps of a broken SLAM run overlap, and join them",
        ("model=spectral data.path=frames.csv refine=lidar output_dir=merged",),
        ("model", "data", "refine"),
    ),
    "navigate": Command(
        "drive through the synthetic city on the localizer's answers",
        ("output_dir=drives", "sensors=[lidar] light_steps=[0] weathers=[] delays_s=[] repeats=1"),
    ),
}


def overview() -> str:
    width = max(map(len, COMMANDS))
    return "\n".join(
        [
            "Where was this frame taken? Camera and LiDAR localization at city scale.",
            "",
            "usage: pit30m-retrieval COMMAND [setting=value ...]",
            "",
            *(f"  {name:<{width}}  {command.summary}" for name, command in COMMANDS.items()),
            "",
            "examples:",
            *(_example(name, command.examples[0]) for name, command in COMMANDS.items()),
            "",
            "`pit30m-retrieval COMMAND --help` says more.",
        ]
    )


def command_help(name: str) -> str:
    command = COMMANDS[name]
    choices = [f"  {group}={' | '.join(group_choices(group))}" for group in command.groups]
    return "\n".join(
        [
            f"pit30m-retrieval {name}: {command.summary}",
            "",
            "examples:",
            *(_example(name, example) for example in command.examples),
            *(["", "choices:", *choices] if choices else []),
            "",
            "Add `--cfg job` to list every setting with its value, or `-m` to sweep over a,b,c.",
            f"The files in {CONF_DIR} say what each setting means.",
        ]
    )


def _example(name: str, settings: str) -> str:
    return f"  pit30m-retrieval {name} {settings}".rstrip()
