import shlex
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from emgd.errors import EmgdError
from emgd_dsp.simulate.scene import GRID, Scene

MIN_DURATION_S, MAX_DURATION_S = 0.01, 7 * 86_400
BY_MUSCLE = "suits the muscle"


def simulate(
    name: Annotated[Path, typer.Argument(help="Writes NAME.hea, NAME.dat and NAME.ref.csv.")],
    duration: Annotated[float, Option(metavar="SECONDS", help="Length of the recording.")] = 20.0,
    grid: Annotated[bool, Option("--grid", help="A grid on the skin, in place of a needle.")] = False,
    rate: Annotated[
        float | None, Option(metavar="HZ", help="Samples a second.", show_default="31250; a grid 2048")
    ] = None,
    channels: Annotated[int | None, Option(help="Channels in all.", show_default="one needle's")] = None,
    contacts: Annotated[
        int | None,
        Option(help="Channels a needle or grid. They see the same units.", show_default="1; a grid 64"),
    ] = None,
    units: Annotated[int | None, Option(help="Clear units a needle.", show_default=BY_MUSCLE)] = None,
    muscle: Annotated[str, Option(help="normal, myopathic or neurogenic.")] = Scene.muscle,
    effort: Annotated[float, Option(help="From 0 to 1. 0.3 recruits every clear unit.")] = Scene.effort,
    profile: Annotated[str, Option(help="steady, ramp, rest, trapezoid or grips.")] = Scene.profile,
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
    peak_hz: Annotated[
        float | None, Option(help="Rate of the fastest units, up to 200.", show_default=BY_MUSCLE)
    ] = None,
    grip_s: Annotated[float, Option(help="Length of a grip.")] = Scene.grip_s,
    rest_s: Annotated[float, Option(help="Rest between grips.")] = Scene.rest_s,
    doublets: Annotated[float, Option(help="Share of firings that are doubled.")] = Scene.doublets,
    tremor: Annotated[float, Option(help="Its strength, from 0 to 1.")] = Scene.tremor,
    tremor_hz: Annotated[float, Option(help="Frequency of the tremor.")] = Scene.tremor_hz,
    late_units: Annotated[
        int | None, Option(help="Near units recruited above 0.3.", show_default="half the clear ones")
    ] = None,
    pull_mm: Annotated[float, Option(help="How far a contraction moves the needle.")] = Scene.pull_mm,
    fatigue: Annotated[float, Option(help="Share by which conduction slows.")] = Scene.fatigue,
    fatigue_s: Annotated[float, Option(help="Time constant of fatigue.")] = Scene.fatigue_s,
    sites: Annotated[int, Option(help="Sites that the needle visits.")] = Scene.sites,
    site_s: Annotated[float, Option(help="Time at each site.")] = Scene.site_s,
    span: Annotated[
        int | None, Option(help="Contacts inside one unit.", show_default="all, or 4 of over 16")
    ] = None,
    fibrillations: Annotated[int, Option(help="Fibres that fibrillate. Give --effort 0 for rest.")] = 0,
    sharp_waves: Annotated[int, Option(help="Fibres that make positive sharp waves.")] = 0,
    fasciculations: Annotated[int, Option(help="Units that fasciculate.")] = 0,
    repetitive: Annotated[int, Option(help="Complex repetitive discharges.")] = 0,
) -> None:
    """Make a recording of needle or surface EMG, with the true firings of its units."""
    given = {option: value for option, value in locals().items() if hasattr(Scene, option)}
    if not MIN_DURATION_S <= duration <= MAX_DURATION_S:
        raise EmgdError(f"--duration is {duration:g}. Give {MIN_DURATION_S} to {MAX_DURATION_S} seconds.")
    if contacts is None:
        contacts = int(GRID["contacts"]) if grid else Scene.contacts
    if rate is None:
        rate = GRID["rate_hz"] if grid else Scene.rate_hz
    given |= {"electrode": "grid" if grid else "needle", "rate_hz": rate, "contacts": contacts}
    given["channels"] = contacts if channels is None else channels
    given["period_s"] = duration if period_s is None else period_s
    scene = Scene(**given)

    from rich.console import Console
    from rich.progress import Progress

    from emgd.batch.sim_record import record_files, write_record

    header, _, reference = record_files(name)
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Simulating", total=1)
        scored = write_record(name, scene, duration, lambda share: bar.update(task, completed=share))
    groups = "".join(f" --group {group[0] + 1}-{group[-1] + 1}" for group in scene.groups if len(group) > 1)
    typer.echo(f"Wrote {header} and {reference}: {duration:g} s, scored units: {len(scored)}")
    typer.echo(f"Next: emgd decompose {shlex.quote(str(header))}{groups} --out results")
