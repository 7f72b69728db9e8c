"""A verdict, and what can stand in the way of a decomposition, each with its remedy."""

from typing import NamedTuple


class Verdict(NamedTuple):
    word: str  # complete, partial, failed or empty
    explained: float | None  # the share of the signal's spikes; None where it has none
    cause: str | None  # a key of CAUSES; None if complete
    message: str
    remedy: str

    @property
    def alarming(self) -> bool:
        """Rest is no fault, and many a real muscle is decomposed only in part."""
        return self.word == "failed" or (self.word == "partial" and self.cause in SET_UP)


CAUSES = {
    "unsigned": (
        "The signal jumps between the ends of its range, as when unsigned counts are read as signed.",
        "Correct the sample format in the file's header, or in the program that wrote or sends it.",
    ),
    "rectified": (
        "The signal lies on one side of its baseline: it seems to be rectified, or an envelope.",
        "Use the amplifier's raw output.",
    ),
    "narrow": (
        "The band is too narrow: the signal has next to nothing above 1 kHz, where MUPs differ.",
        "Set the amplifier's low-pass filter to 5 kHz or more, and use a needle or a wire.",
    ),
    "surface": (  # the signal cannot tell a needle far from the active fibres from an electrode on the skin
        "The signal is smooth: there is no sharp MUP near the needle, or the electrode is on the skin.",
        "Move the needle until the MUPs sound crisp, at a slight effort. "
        "In place of a surface electrode, use a needle, a wire, or a grid of 16 or more contacts.",
    ),
    "rate": (
        "The units fire more slowly than a muscle's do: the sampling rate is probably stated too low.",
        "Check the rate, and give the true one with --rate.",
    ),
    "scale": (
        "The MUPs are of a size that no muscle gives: the scale is probably wrong.",
        "Give the microvolts of one count with --scale.",
    ),
    "flat": (
        "The signal is flat.",
        "Check the electrode, its lead and the amplifier. If the values are not microvolts, give --scale.",
    ),
    "lost": (
        "The samples were lost, or ruined by interference.",
        "Check the source, its cable and its program.",
    ),
    "noise": (
        "The signal is white noise, with no MUP in it.",
        "If the muscle is not at rest, check the electrode, its lead and the choice of channel.",
    ),
    "rest": (
        "No MUP stands out of the signal: the muscle is at rest, or the electrode is far from its fibres.",
        "Ask for a slight contraction, or move the needle.",
    ),
    "paced": (
        "There are spikes that keep time like a clock: spontaneous discharges, or a stimulator's.",
        "They are no motor units, and are listed apart.",
    ),
    "short": (
        "The activity is too short to learn its units from.",
        "Record at least 5 s of a steady contraction.",
    ),
    "coarse": (
        "The sampling rate is too low for sharp MUPs to keep their shape.",
        "Sample at 10 kHz or more.",
    ),
    "effort": (
        "The MUPs are so many that most overlap: the effort is probably too strong.",
        "Ask for less effort.",
    ),
    "distant": (
        "The MUPs are small against the background of noise and distant units.",
        "Move the needle until they sound crisp, or ask for less effort.",
    ),
    "unstable": (
        "Some MUPs are too alike, too changeable or too rare to be told apart.",
        "Hold the needle and the effort steady, or move the needle a little.",
    ),
    "method": ("This method does not resolve overlapping MUPs.", "Use --method full."),
}
SPOILING = ("unsigned", "rectified", "surface", "flat")  # whatever is found in such a signal is no motor unit
SET_UP = (*SPOILING, "narrow", "rate", "scale")  # of the equipment or the electrode's place, not the muscle
