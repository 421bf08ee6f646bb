"""Each frame's cadence, as the cheapest path through a hidden Markov model whose states are the phases of each."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction
from typing import Literal, NamedTuple

import numpy as np

from pkf_torch.video.cadence.evidence import SEQUENCE_WEIGHT, Evidence, evidence_of, fields_of
from pkf_torch.video.deinterlacer import Order
from pkf_torch.video.files.decoded import Decoded

Kind = Literal["progressive", "interlaced", "pulldown", "shifted"]

# A frame waits for at most this many later ones.
LOOKAHEAD = 24
# Costs, where a frame that plainly speaks against a state costs 1, or 2 if that state would leave it combed: of
# starting in another cadence than is expected, of a change, and of a break in a pulldown's phase.
_UNEXPECTED = 2.5
_CHANGE = 6.0
_BREAK = 4.0
_BARRED = 1e3
# A frame in which things move costs this much more in each cadence, if it is expected to be progressive or to
# have the other order.
_RELUCTANCE = {"progressive": 0, "pulldown": 0.15, "interlaced": 0.4, "shifted": 0.4}
# Evidence counts beyond the first of these, and in full at the second.
_DOUBT = 0.12
_PLAIN = 0.3
# At a cut, the change has this many times the energy of any among so many before.
_CUT = 3
_BEFORE_A_CUT = 4
# So many blocks may look interlaced by chance.
_STRAY_BLOCKS = 3


class Cadence(NamedTuple):
    kind: Kind
    order: Order | None = None

    @classmethod
    def flagged(cls, order: Order | None) -> "Cadence":
        return cls("interlaced" if order else "progressive", order)

    @property
    def step(self) -> Fraction:
        """How many fields a frame of the result lasts, before any deinterlacing."""
        return Fraction(5, 2) if self.kind == "pulldown" else Fraction(2)


class Phase(NamedTuple):
    """A frame's place in a cadence.

    `links` tells, of the last frame's fields and this one's in turn, whether each shows the same picture as the next
    ("=") or not ("|"). `start` is when the picture that this frame completes would start at an even rate, in fields
    from the frame's own start. It is None if the frame completes none.
    """

    cadence: Cadence
    links: str
    start: float | None = 0

    @property
    def is_woven(self) -> bool:
        """Whether its picture is its first field with the last frame's second."""
        return self.links == "|=|"


def _cycles() -> Iterator[list[Phase]]:
    yield [Phase(Cadence("progressive"), "=|=")]
    for order in ("tff", "bff"):
        yield [Phase(Cadence("interlaced", order), "|||")]
        yield [Phase(Cadence("shifted", order), "|=|", -1)]
        # Film's pictures A to D as AA BB BC CD DD, and as a camcorder's AA BB BC CC DD.
        for links, starts in (
            (("=|=", "=|=", "==|", "|=|", "|=="), (0, 0.5, None, -1, -0.5)),
            (("=|=", "=|=", "==|", "|==", "=|="), (0, 0.5, None, -1, -0.5)),
        ):
            yield [Phase(Cadence("pulldown", order), *each) for each in zip(links, starts, strict=True)]


PHASES = [phase for cycle in _cycles() for phase in cycle]


def _transitions() -> np.ndarray:
    """The cost of each step, (to, from)."""
    costs = np.array([[_BREAK if new.cadence == old.cadence else _CHANGE for old in PHASES] for new in PHASES])
    first = 0
    for cycle in _cycles():
        places = range(first, first := first + len(cycle))
        for old, new in itertools.pairwise([*places, places[0]]):
            costs[new, old] = 0
    return costs


_TRANSITIONS = _transitions()
_IS_WHOLE = np.array([phase.links.endswith("=") for phase in PHASES])


def _costs(evidence: Evidence, flag: Order | None, expected: Cadence) -> np.ndarray:
    """How much a pair of frames speaks against each phase. Where nothing moves, it speaks against none."""
    moving, timings = evidence.moving, evidence.timings
    split = max(min(timing.split for timing in timings.values()), _PLAIN)
    ordered = {
        order: max(_beyond(SEQUENCE_WEIGHT * timing.sequence - split, 2), _counted(timing.live))
        for order, timing in timings.items()
    }
    combed = max(*ordered.values(), _beyond(evidence.combed - _DOUBT, 2) if flag else 0)
    whole = 0 if combed else _beyond(evidence.wholeness)

    def against(phase: Phase) -> float:
        sequence, split, repeat, _ = timings[phase.cadence.order or "tff"]
        if phase.links == "=|=":
            return max(combed, _beyond(abs(repeat) - _PLAIN, 0.5))
        other: Order = "bff" if phase.cadence.order == "tff" else "tff"
        # A few blocks overrule no flag: rolling credits have some that seem to run backwards.
        cost = max(whole, 0 if flag and flag != other and sequence > -_DOUBT / 2 else ordered[other])
        if phase.links == "|||":
            return max(cost, _beyond(max(-split, abs(repeat)) - _PLAIN, 0.5))
        if phase.cadence.kind == "shifted":
            return max(cost, _beyond(2 * _PLAIN * moving - min(sequence, -split), 2))
        if phase.links == "|=|":
            return max(cost, _beyond(max(split, abs(repeat) - 2 * _PLAIN)))
        return max(cost, _beyond(_PLAIN * moving - (repeat if phase.links == "==|" else -repeat), 2))

    def reluctance(cadence: Cadence) -> float:
        is_reversed = expected.order is not None and cadence.order not in (None, expected.order)
        return _RELUCTANCE[cadence.kind] if expected.kind == "progressive" or is_reversed else 0

    return np.array([against(phase) + moving * reluctance(phase.cadence) for phase in PHASES])


def _steps(evidence: Evidence, costs: np.ndarray) -> np.ndarray:
    """The cost of each step, (to, from). A pair across a change fits neither side, but still shows a torn frame."""
    torn = _IS_WHOLE[:, None] * _beyond(evidence.torn[1], 2) + _IS_WHOLE * _beyond(evidence.torn[0], 2)
    return np.where(_TRANSITIONS, _TRANSITIONS + torn, costs[:, None])


def _is_cut(evidence: Evidence, last_change: float) -> bool:
    is_between_frames = all(timing.split > _PLAIN for timing in evidence.timings.values())
    return is_between_frames and evidence.change > _CUT * last_change


def _beyond(evidence: float, most: float = 1) -> float:
    return min(max(evidence - _DOUBT, 0) / (_PLAIN - _DOUBT), most)


def _counted(blocks: int) -> float:
    return min(max(blocks / _STRAY_BLOCKS - 1, 0), 2)


class Tracker:
    """Judges one stream of frames.

    Args:
        expected: For each flag, the cadence to start from if that is not what the flag says.
        order: If given, the only order that fields may have.
    """

    def __init__(self, expected: Mapping[Order | None, Cadence], order: Order | None = None) -> None:
        self._expected = expected
        self._barred = np.array(
            [_BARRED if order and phase.cadence.order not in (None, order) else 0 for phase in PHASES]
        )
        # How far the frames so far have told the phases apart, in frames that did so plainly.
        self.evidence = 0.0

    def judged(self, frames: Iterable[Decoded]) -> Iterator[tuple[Decoded, Phase]]:
        """Each frame with its phase. No picture is woven across a cut or a break."""
        last = None
        for frame, is_cut, state in _cheapest_path(self._with_steps(frames)):
            phase = PHASES[state]
            is_orphan = phase.is_woven and (is_cut or last is None or _TRANSITIONS[state, last] > 0)
            yield frame, phase._replace(start=None) if is_orphan else phase
            last = state

    def _with_steps(self, frames: Iterable[Decoded]) -> Iterator[tuple[Decoded, bool, np.ndarray]]:
        """Each frame, whether it follows a cut, and the costs of the steps to it."""
        changes = deque([np.inf], maxlen=_BEFORE_A_CUT)
        last = last_fields = None
        for frame in frames:
            expected = self._expected.get(frame.order, Cadence.flagged(frame.order))
            fields = fields_of(frame.luma())
            is_cut, steps = True, _TRANSITIONS
            if last is not None and last_fields is not None and last.form == frame.form and len(fields.roughness):
                evidence = evidence_of(last_fields, fields)
                costs = _costs(evidence, frame.order, expected)
                is_cut = _is_cut(evidence, max(changes))
                # A cut looks progressive whatever it joins, and is where changes come.
                steps = _TRANSITIONS / 2 if is_cut else _steps(evidence, costs)
                changes.append(evidence.change)
                spread = float(np.ptp(costs))
                self.evidence += min(spread, 1) * (spread > max(_RELUCTANCE.values()))
            if last is None or last.order != frame.order:
                steps = np.array([[_UNEXPECTED * (phase.cadence != expected)] for phase in PHASES]) + steps / 4
            yield frame, is_cut, steps + self._barred[:, None]
            last, last_fields = frame, fields


def _cheapest_path(steps: Iterable[tuple[Decoded, bool, np.ndarray]]) -> Iterator[tuple[Decoded, bool, int]]:
    """Viterbi's, with a bounded delay. Each frame comes with its state as soon as every path agrees on that."""
    waiting: deque[tuple[Decoded, bool]] = deque()
    totals, paths = np.zeros(len(PHASES)), np.empty((len(PHASES), 0), int)
    for frame, is_cut, costs in steps:
        sums = costs + totals
        totals = sums.min(1)
        paths = np.column_stack([paths[sums.argmin(1)], np.arange(len(PHASES))])
        waiting.append((frame, is_cut))
        while waiting and (len(waiting) > LOOKAHEAD or (paths[:, 0] == paths[0, 0]).all()):
            yield *waiting.popleft(), paths[totals.argmin(), 0]
            paths = paths[:, 1:]
    for held, state in zip(waiting, paths[totals.argmin()], strict=True):
        yield *held, state
