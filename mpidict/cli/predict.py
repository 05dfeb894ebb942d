"""`mpidict predict`: apply a model that `classify` made. It is quick, and so keeps no checkpoint."""

import argparse
import os
import time
from pathlib import Path

from mpidict.cli import options
from mpidict.cli.session import Session
from mpidict.formats.parts import split_name
from mpidict.outputs.delivery import Delivery
from mpidict.outputs.kinds import Output
from mpidict.outputs.ownership import hashed
from mpidict.outputs.receipts import Receipts
from mpidict.store.inputs import InputFiles
from mpidict.store.rundir import RUNS
from mpidict.tasks.classify.prediction import PredictFiles, predict
from mpidict.tasks.plan import csv_output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help="what classify wrote")
    parser.add_argument(
        "data", type=Path, metavar="DATA", help="a table; or an image, a folder of images or of class folders"
    )
    parser.add_argument("-o", "--output", type=Path, metavar="CSV", help="(default: NAME-predictions.csv)")
    parser.add_argument(
        "--labels", type=Path, metavar="FILE", help="true labels of a table that has none, to score"
    )
    options.add_table(parser)
    parser.add_argument("--overwrite", action="store_true", help="replace whatever has the output's name")
    options.add_json(parser)
    options.add_quiet(parser)


def run(arguments: argparse.Namespace, session: Session) -> int:
    files = PredictFiles(
        arguments.model,
        arguments.data,
        arguments.labels,
        arguments.encoding,
        options.table_options(arguments),
    )
    world, console = session.world, session.console
    label = split_name(files.data)[0].resolve().stem
    output = Output(csv_output(arguments.output, label, "predictions"), (files.model, files.data))
    named = {"model": files.model, "data": files.data, "labels": files.labels}
    inputs = InputFiles({role: [split_name(path)[0]] for role, path in named.items() if path}, world)
    # Where no receipt can be kept, a second run takes the output for the user's own.
    folder = RUNS / f"predict-{hashed(str(output.target))[:8]}" if os.access(RUNS.parent, os.W_OK) else None
    with Delivery([output], inputs, Receipts(folder), hashed(inputs.stamps), world) as delivery:
        delivery.allow([output] * arguments.overwrite)
        delivery.check()
        with delivery.writing(""):
            summary = predict(files, delivery.staged(output.path), world)
    summary |= {"outputs": [str(output)], "ranks": world.size, "seconds": time.monotonic() - session.began}
    console.summary(summary | {"warnings": console.collect_warnings()})
    return 0
