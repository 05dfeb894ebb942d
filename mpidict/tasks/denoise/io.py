"""The way of a denoise run from files to files."""

from importlib import import_module
from typing import Any

import numpy as np

from mpidict.network.layout import Layout
from mpidict.network.ranks import Ranks
from mpidict.store.reading import Archive
from mpidict.store.rundir import RunDirectory
from mpidict.tasks.denoise.files.listing import DenoiseFiles, Listing
from mpidict.tasks.denoise.files.open_files import OpenFiles
from mpidict.tasks.denoise.inputs import Inputs
from mpidict.tasks.denoise.job import DenoiseJob, footprint
from mpidict.tasks.denoise.settings import DenoiseSettings
from mpidict.tasks.plan import Plan, Workload


def plan(files: DenoiseFiles, settings: DenoiseSettings, layout: Layout, world: Ranks) -> Plan:
    """The whole way from noisy files to denoised ones. Collective."""
    listing = world.on_root(lambda: Listing(files))
    opened: list[OpenFiles] = []

    def open_files(directory: RunDirectory, stored: Archive | None) -> Workload:
        opened.append(pages := OpenFiles(listing, files, settings, directory, stored, world))
        world.on_root(lambda: len(pages.training()))
        world.on_root(pages.check_pure_noise)
        inputs = Inputs(
            pages.facts,
            pages.load,
            pages.training,
            pages.atoms,
            pure_noise=lambda: pages.pure_noise,
            sigma_store=pages.sigma_store if files.save_sigma else None,
        )
        return Workload(
            lambda network: DenoiseJob(network, settings, inputs, pages), footprint(settings, pages.atoms)
        )

    def deliver(result: Archive, directory: RunDirectory, world: Ranks) -> dict[str, Any]:
        """The last rank draws the report, and loads Matplotlib while the first writes."""
        pages = opened[0] if opened else OpenFiles(listing, files, settings, directory, result, world)
        draws = world.rank == world.size - 1
        if draws:
            import_module("mpidict.tasks.denoise.report")
        own, preview = pages.write(result)
        records = [
            record for _, record in sorted(item for theirs in world.allgather(own) for item in theirs.items())
        ]
        previews = world.alltoall({world.size - 1: preview} if preview else {})

        def draw() -> None:
            if draws:
                from mpidict.tasks.denoise.report import draw_report

                draw_report(directory.report, result, records[-1], previews[0])

        world.raise_collectively(draw)
        return _summary(result, records, estimated=settings.sigma is None and not files.sigma_map)

    return Plan(
        listing.label,
        listing.inputs,
        listing.outputs,
        settings.layout(layout),
        open_files,
        deliver,
        listing.identity,
    )


def _summary(result: Archive, records: list[dict[str, Any]], estimated: bool) -> dict[str, Any]:
    summary: dict[str, Any] = {
        name: float(np.mean([record[name] for record in records]))
        for name in ("sigma", "psnr_input", "psnr_output")
        if name in records[0]
    }
    summary["sigma_estimated"] = estimated
    if "noise" in records[-1]:
        summary["noise"] = records[-1]["noise"] + " (the last image's)" * (len(records) > 1)
    summary["atoms"], summary["patch_size"] = result.shapes["dictionary"][0], records[-1]["patch_size"]
    if result.values["objective"]:
        summary["objective"] = result.values["objective"][-1][1]
    return summary | {"images": records}
