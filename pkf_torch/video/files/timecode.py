"""SMPTE timecodes."""

import re
from fractions import Fraction


def moved_timecode(timecode: str, seconds: Fraction, rate: Fraction, new_rate: Fraction) -> str:
    """The timecode so many seconds on, for a video whose frames come at `new_rate` in place of `rate`."""
    match = re.fullmatch(r"(\d+):(\d+):(\d+)([:;.,])(\d+)", timecode)
    if match is None or min(rate, new_rate) < 1 or (not seconds and rate == new_rate):
        return timecode
    hours, minutes, whole_seconds, frames = (int(match[group]) for group in (1, 2, 3, 5))
    minutes += 60 * hours

    def dropped(frame_rate: Fraction) -> int:
        """How many numbers a drop-frame count skips at the start of nine minutes in ten."""
        return 0 if match[4] == ":" else round(frame_rate) // 15

    count = (60 * minutes + whole_seconds) * round(rate) + frames - dropped(rate) * (minutes - minutes // 10)
    count = round(count * new_rate / rate + seconds * new_rate)
    per_second, skipped = round(new_rate), dropped(new_rate)
    tens, rest = divmod(count, 600 * per_second - 9 * skipped)
    count += skipped * (9 * tens + max(rest - skipped, 0) // (60 * per_second - skipped))
    whole_seconds, frames = divmod(count, per_second)
    return f"{whole_seconds // 3600 % 24:02}:{whole_seconds // 60 % 60:02}:{whole_seconds % 60:02}{match[4]}{frames:02}"
