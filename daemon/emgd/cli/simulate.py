import shlex
from pathlib import Path
from typing import Annotated, cast

import typer
from typer import Option

from emgd.errors import EmgdError
from emgd_dsp.simulate.scene import Muscle, Profile, Scene

SHORTEST_S, LONGEST_S = 0.01, 7 * 86_400
BY_MUSCLE = "suits the muscle"


def simulate(
    name: Annotated[Path, typer.Argument(help="Writes NAME.hea, NAME.dat and NAME.ref.csv.")],
    duration: Annotated[float, Option(metavar="SECONDS", help="Length of the recording.")] = 20.0,
    rate: Annotated[float, Option(metavar="HZ", help="Samples a second.")] = Scene.rate_hz,
    channels: Annotated[int | None, Option(help="Channels in all.", show_default="one needle's")] = None,
    contacts: Annotated[int, Option(help="Channels a needle. They see the same units.")] = Scene.contacts,
    units: Annotated[int | None, Option(help="Clear units a needle.", show_default=BY_MUSCLE)] = None,
    muscle: Annotated[str, Option(help="normal, myopathic or neurogenic.")] = Scene.muscle,
    effort: Annotated[float, Option(help="From 0 to 1. 0.3 recruits every clear unit.")] = Scene.effort,
    profile: Annotated[str, Option(help="steady, ramp, or rest (and return).")] = Scene.profile,
    period_s: Annotated[float | None, Option(help="Of the profile.", show_default="the duration")] = None,
    jitter_us: Annotated[float | None, Option(help="Of the fibres.", show_default=BY_MUSCLE)] = None,
    idi_cv: Annotated[float, Option(help="Variability of the intervals.")] = Scene.idi_cv,
    distant: Annotated[int, Option(help="Background units a needle.")] = Scene.distant,
    noise_uv: Annotated[float, Option(help="RMS of the amplifier's noise.")] = Scene.noise_uv,
    hum_uv: Annotated[float, Option(help="Amplitude of the mains hum.")] = Scene.hum_uv,
    mains_hz: Annotated[float, Option(help="Frequency of the mains hum.")] = Scene.mains_hz,
    drift_mm_s: Annotated[float, Option(help="Speed of the needle's drift.")] = Scene.drift_mm_s,
    move_at_s: Annotated[float | None, Option(help="When the needle suddenly moves.")] = None,
    move_mm: Annotated[float, Option(help="How far it then moves.")] = Scene.move_mm,
    seed: Annotated[int, Option(help="Another seed gives another muscle.")] = Scene.seed,
) -> None:
    """Make a recording of needle EMG, with the true firings of its units."""
    if not SHORTEST_S <= duration <= LONGEST_S:
        raise EmgdError(f"--duration is {duration:g}. Give seconds from {SHORTEST_S} to {LONGEST_S}.")
    scene = Scene(
        rate_hz=rate,
        channels=contacts if channels is None else channels,
        contacts=contacts,
        units=units,
        muscle=cast(Muscle, muscle),
        effort=effort,
        profile=cast(Profile, profile),
        period_s=duration if period_s is None else period_s,
        jitter_us=jitter_us,
        idi_cv=idi_cv,
        distant=distant,
        noise_uv=noise_uv,
        hum_uv=hum_uv,
        mains_hz=mains_hz,
        drift_mm_s=drift_mm_s,
        move_at_s=move_at_s,
        move_mm=move_mm,
        seed=seed,
    )

    from rich.console import Console
    from rich.progress import Progress

    from emgd.sim_record import record_files, write_record

    header, _, reference = record_files(name)
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Simulating", total=1)
        scored = write_record(name, scene, duration, lambda share: bar.update(task, completed=share))
    groups = "".join(f" --group {group[0] + 1}-{group[-1] + 1}" for group in scene.groups if len(group) > 1)
    typer.echo(f"Wrote {header} and {reference}: {duration:g} s, scored units: {len(scored)}")
    typer.echo(f"Next: emgd decompose {shlex.quote(str(header))}{groups} --out results")
