"""Every option of every command changes the result, and every pair of `pkf restore`'s options that is allowed runs.

The options come from the parser. A setting is a flag and a value, as they are typed. Every run here must succeed, so a
refusal hides nothing: the pairs that are not allowed are listed, and each is checked to be refused.
"""

import hashlib
import itertools
import random
import shutil

import av
import pytest
from footage import decoded, run
from networks import tiny_best
from samples import command_options, is_file_name, make_sample

from pkf_torch.benchmark import timing
from pkf_torch.video import restorer
from pkf_torch.video.demo import experiments
from pkf_torch.video.training import adaptation

# What each command is given unless a setting replaces it. Positional arguments go by their names.
BASES = {
    "restore": ["input film.mkv", "--out out.mkv"],
    "steady": ["input film.mkv", "--out out.mkv"],
    "fuse": ["blurred blurred.png", "noisy noisy.png", "--out out.mkv"],
    "degrade": ["input film.mkv", "--out out.mkv"],
    "compare": ["reference in.mkv", "videos in.mp4"],
    # A demo is slow, so its independent options share one run.
    "demo": ["--out out/", "--model texture.safetensors", "--frames 4", "--sigma 10", "--seed 7", "--device cpu"],
    "fit": ["clip lake.mp4", "--kind scene", "--out out.safetensors"],
    "bench": ["--sizes 2,1,4,8", "--repeats 1", "--filters kalman"],
}
# The values to try, for options that are no switch and have no choices. A command's own entry comes first.
VALUES = {
    "restore input": ["frames/", "tape.avi"],
    "restore --out": ["out.mp4", "out/"],
    "restore --model": ["restorer.safetensors", "scene.safetensors"],
    "restore --scale": ["1", "2", "4", "0.6", "2.25"],
    "restore --size": ["48p", "40x40"],
    "compare --out": ["out.mp4"],
    "degrade --scale": ["2"],
    "demo clip": ["long.mp4"],
    "--blur": ["1"],
    "--centre": ["20,10"],
    "--chroma-strength": ["2"],
    "--codec": ["h264"],
    "--compare": ["mine.npy"],
    "--crf": ["20"],
    "--crop": ["3,1,40,28", "auto"],
    "--data": ["latents.npy"],
    "--device": ["cpu"],
    "--drop": ["2-3"],
    "--duration": ["0.1"],
    "--dust-strength": ["1.5"],
    "--enhancer": ["enhancer.safetensors"],
    "--extend": ["1"],
    "--fill": ["2"],
    "--fit-frames": ["8"],
    "--fps": ["45"],
    "--frames": ["4"],
    "--gap": ["2"],
    "--guide": ["in.mp4"],
    "--latents": ["2"],
    "--lookahead": ["2"],
    "--mask": ["8,8,6,6"],
    "--noise": ["0.2"],
    "--observed": ["observed.npy"],
    "--rank": ["1"],
    "--rate": ["25"],
    "--realism": ["0", "1"],
    "--save": ["out/"],
    "--seed": ["7"],
    "--shot": ["0.5"],
    "--sigma": ["10"],
    "--size": ["16"],
    "--start": ["0.04"],
    "--steps": ["1"],
    "--strength": ["0.5"],
    "--strengths": ["0.5,2"],
    "--truth": ["clean.mp4"],
    "--vary": ["realism=0,1", "fps=off,45"],
    "--vgg": ["vgg.safetensors"],
    "--weights": ["resnet.safetensors"],
    "--zoom": ["2"],
}
# What a setting makes no sense without. "no" takes an option of the base away.
_FROM_A_CLIP = ["no --model", "clip long.mp4", "--size 16", "--latents 2"]
NEEDS = {
    "restore --centre": ["--preview"],
    "restore --deinterlace": ["input tape.avi or --field-order tff or --field-order bff"],
    "restore --dust-strength": ["--dust"],
    "restore --removed": ["--preview"],
    "restore --strengths": ["--preview"],
    "restore --vary": ["--preview"],
    "restore --zoom": ["--preview"],
    "bench --data": ["no --sizes"],
    **{
        f"bench --{flag}": ["--data latents.npy"]
        for flag in ("compare", "form", "gap", "noise", "observed", "rank", "save")
    },
    "compare --frechet": ["--weights resnet.safetensors"],
    "compare --perceptual": ["--vgg vgg.safetensors"],
    "compare --vgg": ["--perceptual"],
    "compare --weights": ["--frechet"],
    "demo --fit-frames": _FROM_A_CLIP,
    "demo --latents": _FROM_A_CLIP,
    "demo --size": _FROM_A_CLIP,
    "demo clip": _FROM_A_CLIP,
    "fit --kind restorer": ["--steps 1", "clip noisy.mp4 or clip dark.mp4"],
    "fit --kind texture": ["--size 16", "--latents 2"],
    "fit --latents": ["--kind texture"],
    "fit --size": ["--kind texture"],
    "fit --preset": ["--truth clean.mp4"],
    "fit --truth": ["clip dark.mp4", "--kind restorer"],
    "fit --steps": ["--kind restorer"],
    "degrade --rate": ["input frames/"],
    "restore --rate": ["input frames/"],
    "steady --rate": ["input frames/"],
    "fuse --rate": ["blurred blurred/", "noisy frames/"],
    "--keep-names": ["input frames/", "--out out/"],
}
# What a setting needs if it is to show in the result.
SHOWN_WITH = {
    "restore --field-order progressive": ["input tape.avi"],
    "restore --cadence keep": ["input dvd.vob"],
    "restore --centre": ["--zoom 2"],
    "restore --crop auto": ["input letterboxed.mkv"],
    "--codec": ["--lossless"],
    "bench --seed": ["--data latents.npy"],
    "restore --seed": ["--extend 1"],
    "fuse --strip-metadata": ["blurred in.mp4", "noisy film.mkv"],
    "fit --fit-frames": ["clip long.mp4"],
    "fit --seed": ["--truth clean.mp4"],
    "fit --steps": ["--truth clean.mp4"],
    "restore --fill-missing": ["input skipping/"],
    "restore --realism 1": ["--preset fast"],
    "--keep-names": ["input frames/"],
}
# What a setting is compared with, where its absence would change nothing, or take long.
IN_PLACE_OF = {
    "compare --perceptual": ["no --vgg"],
    "compare --frechet": ["no --weights"],
    "compare --vgg": ["--vgg resnet.safetensors"],
    "compare --weights": ["--weights vgg.safetensors"],
    "fit --steps": ["--steps 2"],
    "fit --truth": ["--truth lake.mp4"],
    "demo --size": ["--size 24"],
    "demo --latents": ["--latents 1"],
}
# Settings that are meant to give what their absence gives, and why. A test checks that they do.
SAME_RESULT = {
    "--device cpu": "the tests have no other device",
    "--overwrite": "there is nothing to replace",
    "--quiet": "it changes only the messages",
    "--resume": "it changes only how the work is kept",
    "restore --preset balanced": "it is the default on the CPU",
    "restore --preset default": "it is the default on the CPU",
    "restore --cadence auto": "it is the default",
    "restore --scale 1": "it is the default",
    "restore --deinterlace field": "it is the default",
    "steady --realism 1": "it is the default",
    "fit --preset balanced": "it is the default on the CPU",
}
# The pairs that `pkf restore` refuses. A flag alone stands for each of its values.
REFUSED = [
    ("--lossless", "--crf"),
    ("--out out/", "--codec"),
    ("--out out/", "--crf"),
    ("--preview", "--resume"),
    ("--preview", "--keep-names"),
    *(("--model restorer.safetensors", f"--preset {preset}") for preset in ("best", "balanced", "fast")),
    ("--model scene.safetensors", "--deinterlace off"),
    *(("--model scene.safetensors", other) for other in ("--enhancer", "--size 48p", "--crop 3,1,40,28")),
    *(("--model scene.safetensors", f"--scale {scale}") for scale in (2, 4, 2.25)),
    ("--scale", "--size"),
    ("--vary", "--strengths"),
    ("--keep-names", "--deinterlace field"),
    ("--keep-names", "--cadence auto"),
    ("--keep-names", "--extend"),
    ("--keep-names", "--fill-missing"),
    ("--keep-names", "--fps"),
    ("--deinterlace off", "--enhancer"),
    ("--deinterlace off", "--fps"),
    ("--deinterlace field", "--field-order progressive"),
    ("--deinterlace off", "--blur"),
    ("--deinterlace off", "--size"),
    ("--deinterlace off", "--stabilise"),
    ("--deinterlace off", "--vary fps=off,45"),
    *(("--deinterlace off", f"--scale {scale}") for scale in (2, 4, 0.6, 2.25)),
]


def flag_of(setting):
    return setting.removeprefix("no ").split()[0]


def is_a(setting, pattern):
    return f"{setting} ".startswith(f"{pattern} ")


def settings_of(command):
    """For each option, the settings to try."""
    found = {}
    for option in command_options()[command]:
        flag = max(option.option_strings, key=len, default=option.dest)
        if option.nargs == 0:
            found[flag] = [flag]
        elif option.choices:
            found[flag] = [f"{flag} {value}" for value in option.choices if value != option.default]
        else:
            values = VALUES.get(f"{command} {flag}", VALUES.get(flag, []))
            based = [setting for setting in BASES[command] if flag_of(setting) == flag]
            found[flag] = [f"{flag} {value}" for value in values] or based
    return found


def completed(command, settings):
    """With what they need, by flag, or None if two of those want one option to differ."""
    row, needs = {}, [[setting] for setting in settings]
    for choices in needs:
        if any(row.get(flag_of(choice)) == choice for choice in choices):
            continue
        setting = next((choice for choice in choices if flag_of(choice) not in row), None)
        if setting is None:
            return None
        row[flag_of(setting)] = setting
        for pattern, more in NEEDS.items():
            if is_a(setting, pattern) or is_a(f"{command} {setting}", pattern):
                needs += [need.split(" or ") for need in more]
    return row


def refusals(row):
    return [pair for pair in REFUSED if all(is_a(row.get(flag_of(part), ""), part) for part in pair)]


def allowed(settings):
    row = completed("restore", settings)
    return None if row is None or refusals(row) else row


def covering_rows():
    """Runs in which each setting meets each other setting, and the absence of each other option."""
    generator = random.Random(0)
    bases = {flag_of(setting): setting for setting in BASES["restore"]}
    levels = {flag: [bases.get(flag, f"no {flag}"), *found] for flag, found in settings_of("restore").items()}
    pairs = (pair for options in itertools.combinations(levels.values(), 2) for pair in itertools.product(*options))
    wanted = {frozenset(pair): row for pair in pairs if (row := allowed(pair))}
    while wanted:
        row = next(iter(wanted.values()))
        for flag in generator.sample(list(levels), len(levels)):
            if flag not in row:
                order = generator.sample(levels[flag], len(levels[flag]))
                order.sort(key=lambda level: -sum(frozenset((level, other)) in wanted for other in row.values()))
                row = next(filter(None, (allowed([*row.values(), level]) for level in order)))
        for pair in itertools.combinations(row.values(), 2):
            wanted.pop(frozenset(pair), None)
        yield row


def contents(path):
    """Of a video, what a player gets: two files of the same pictures may differ in their bytes."""
    if path.suffix not in (".mkv", ".mp4", ".png"):
        return hashlib.sha256(path.read_bytes()).hexdigest()
    frames = decoded(path)
    assert frames
    with av.open(str(path)) as file:
        facts = file.streams.video[0].codec.name, len(file.streams), sorted(file.metadata)
    pictures = b"".join(frame.to_ndarray(format="rgb24").tobytes() for frame in frames)
    return facts, [round(frame.time or 0, 3) for frame in frames], hashlib.sha256(pictures).hexdigest()


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    tiny_best().save(folder / "best.safetensors")
    return folder


@pytest.fixture
def pkf(inputs, tmp_path, capsys, monkeypatch):
    """Runs a command with these settings, and returns its exit code, what it wrote or printed, and its messages."""
    monkeypatch.chdir(tmp_path)
    # These take seconds whatever the options. The manual's commands run with them as they are.
    monkeypatch.setattr(timing, "product_rate", lambda device: 1e11)
    for name, value in {"_BATCH": 1, "_LENGTH": 4, "_SAMPLES": 400}.items():
        monkeypatch.setattr(adaptation, name, value)
    # A time would make any two runs differ.
    monkeypatch.setattr(timing, "seconds", lambda *_, **__: 1.0)
    monkeypatch.setattr(experiments, "_SCORED_STEPS", 64)
    shipped = restorer.shipped_file
    monkeypatch.setattr(
        restorer, "shipped_file", lambda preset: inputs / "best.safetensors" if preset == "best" else shipped(preset)
    )
    monkeypatch.setattr(adaptation, "fallen_leaves", lambda sampler, picture: picture)

    def typed(setting):
        flag, *values = setting.split()
        if values and is_file_name(values[0]) and not values[0].startswith("out"):
            values = [make_sample(inputs / values[0])]
        return [flag, *values] if flag.startswith("-") else values

    def run_command(command, row):
        settings = {flag_of(setting): setting for setting in BASES[command]} | row
        words = [word for setting in settings.values() if not is_a(setting, "no") for word in typed(setting)]
        code, printed, messages = run(capsys, command, *words)
        written = {str(path.relative_to(tmp_path)): contents(path) for path in tmp_path.rglob("*") if path.is_file()}
        for path in tmp_path.iterdir():
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        return (
            code,
            (written, printed) if written or printed else None,
            [" ".join(map(str, [command, *words])), *messages],
        )

    return run_command


def test_each_option_has_a_value_to_try():
    assert BASES.keys() == command_options().keys()
    assert [f"{name} {flag}" for name in BASES for flag, found in settings_of(name).items() if not found] == []


def listed(table, command, setting):
    return [
        value for pattern, value in table.items() if is_a(setting, pattern) or is_a(f"{command} {setting}", pattern)
    ]


def single_runs():
    """Each setting that no base has, with what it needs, and the same run without it."""
    for command, base in BASES.items():
        for setting in itertools.chain(*settings_of(command).values()):
            if setting not in base:
                row = completed(command, [setting, *itertools.chain(*listed(SHOWN_WITH, command, setting))])
                without = {flag: each for flag, each in row.items() if flag != flag_of(setting)}
                without |= {flag_of(each): each for each in itertools.chain(*listed(IN_PLACE_OF, command, setting))}
                yield pytest.param(command, setting, row, without, id=f"{command} {setting}")


@pytest.fixture(scope="module")
def results():
    """Many settings are compared with one run."""
    return {}


@pytest.mark.parametrize(("command", "setting", "row", "without"), list(single_runs()))
def test_an_option_changes_the_result(pkf, results, command, setting, row, without):
    def outcome(row):
        key = (command, *sorted(row.values()))
        if key not in results:
            results[key] = pkf(command, row)
        return results[key]

    code, result, messages = outcome(row)
    assert code == 0, messages
    assert result
    # Without it, a run may be refused, and then has no result.
    assert (outcome(without)[1] == result) == bool(listed(SAME_RESULT, command, setting))


@pytest.mark.parametrize("row", list(covering_rows()))
def test_options_of_restore_run_together(pkf, row):
    code, result, messages = pkf("restore", row)
    assert code == 0, messages
    assert result


@pytest.mark.parametrize("pair", REFUSED, ids=" ".join)
def test_a_pair_that_is_not_allowed_is_refused(pkf, pair):
    choices = [[each for each in settings_of("restore")[flag_of(part)] if is_a(each, part)] for part in pair]
    rows = [row for settings in itertools.product(*choices) if (row := completed("restore", settings))]
    assert rows
    for row in rows:
        code, result, messages = pkf("restore", row)
        assert code == 1, messages
        assert not result
        assert messages[-1].startswith("pkf: error:")
