"""Each stage obeys the filters' contract alone, and the pipeline keeps frames with their outputs."""

import pytest
import torch
from footage import analysed, moving_picture
from helpers import assert_near, seeded
from networks import tiny_best

from pkf_torch.ops.imaging import bicubic
from pkf_torch.ops.tile_statistics import Pyramid
from pkf_torch.video import Compression, Downsample, Noise, Restorer, Scene, Stabiliser
from pkf_torch.video.files.info import Frame
from pkf_torch.video.models.spectral.stages.denoise import Denoise
from pkf_torch.video.models.spectral.stages.enlarge import Enlarge
from pkf_torch.video.models.spectral.stages.smooth import Smooth
from pkf_torch.video.overlap import Overlap
from pkf_torch.video.pipeline import Pipeline
from pkf_torch.video.stages.analyse import Analyse
from pkf_torch.video.stages.blend import Blend, Clamp
from pkf_torch.video.stages.deflicker import Deflicker
from pkf_torch.video.stages.dejitter import Dejitter
from pkf_torch.video.stages.dust import Dust
from pkf_torch.video.stages.fields import Fields
from pkf_torch.video.stages.fill import Fill
from pkf_torch.video.stages.inpaint import Inpaint
from pkf_torch.video.stages.match import MatchScene
from pkf_torch.video.stages.recolour import Recolour
from pkf_torch.video.stages.scratches import Scratches
from pkf_torch.video.stages.stage import Chain
from pkf_torch.video.stages.tuning import Tuning

CLEAN = moving_picture(9, 32, 48)
CLIPS = Noise(0.06)(torch.stack([CLEAN, CLEAN.flip(-1)]), generator=seeded())
PARTS = Restorer.pretrained()
STAGES = {
    "denoise": lambda: Denoise(PARTS.network),
    "smooth": lambda: Smooth(PARTS.smoother, Denoise(PARTS.network), 3),
    "blend": Blend,
    "clamp": Clamp,
    "analyse": lambda: Analyse(cuts=True),
    "dust": lambda: analysed(Dust()),
    "scratches": lambda: analysed(Scratches(), Inpaint(1)),
    "deflicker": lambda: analysed(Deflicker()),
    "stabilise": lambda: Stabiliser(lookahead=4),
    "tape": lambda: Chain([Dejitter(), Recolour()], Tuning()),
    "fields": lambda: Fields(analysed(Dust(), Denoise(PARTS.network))),
    "enlarge": lambda: analysed(Enlarge(PARTS.upscaler, 2, blur=1.0)),
    "enlarge both ways": lambda: analysed(Enlarge(PARTS.upscaler, 4, lag=2)),
    "fill": lambda: Fill(Pyramid()),
    "match": lambda: MatchScene(Scene.fit(CLEAN), tuning=Tuning(missing="planned")),
    "two delays": lambda: Chain(
        [
            Smooth(PARTS.smoother, Denoise(PARTS.network), 2),
            Fill(Pyramid()),
            Smooth(PARTS.smoother, Denoise(PARTS.network), 1),
        ],
        Tuning(),
    ),
    "enhancer": lambda: Restorer.pretrained(preset="fast", enhancer=lambda x: 2 * bicubic(x, 2) - 0.5),
    "best": lambda: tiny_best(scale=2, blur=1.0, strength=1.5),
    "best with gaps": lambda: tiny_best(fill_gaps=True, strength=0.7, sigma=0.05),
    "restorer": lambda: Restorer.pretrained(lookahead=3, scale=2, fill_gaps=True, strength=0.7),
}


@pytest.mark.parametrize("name", STAGES)
@pytest.mark.parametrize("length", [2, 7])
def test_a_stream_and_its_flush_give_what_the_whole_clip_does(name, length):
    stage, clips = STAGES[name](), CLIPS[:, :length]
    state, generator, outputs = stage.initial_state((2,)), seeded(), []
    buffer = torch.empty_like(clips[:, 0])
    for frame in clips.unbind(1):
        output, state = stage.step(buffer.copy_(frame), state, generator=generator)
        outputs.append(output[:, None].clone())
    streamed = torch.cat([*outputs, stage.flush(state)], 1)
    assert streamed.shape[1] == length + min(stage.delay, length)
    assert streamed.isfinite().all()
    assert_near(streamed[:, -length:], stage(clips, generator=seeded()), 1e-5)


@pytest.mark.parametrize("name", STAGES)
def test_a_reset_item_owes_nothing_to_its_past(name):
    stage = STAGES[name]()
    noise = torch.randn_like(stage(CLIPS)[:, :, :1])
    _, state = stage.run(CLIPS[:, :4], stage.initial_state((2,)), noise=noise[:, :4])
    later, state = stage.run(CLIPS[:, 4:], stage.reset(state, [False, True]), noise=noise[:, 4:])
    later = torch.cat([later, stage.flush(state)], 1)[:, -5:]
    assert_near(later[0], stage(CLIPS[0], noise=noise[0])[4:], 1e-4)
    assert_near(later[1], stage(CLIPS[1, 4:], noise=noise[1, 4:]), 1e-4)


def test_a_frame_depends_on_no_more_than_the_lookahead():
    restorer = Restorer.pretrained(lookahead=2)
    changed = torch.cat([CLIPS[0, :6], CLIPS[1, 6:]])
    assert torch.equal(restorer(CLIPS[0])[:4], restorer(changed)[:4])
    assert not torch.equal(restorer(CLIPS[0])[4], restorer(changed)[4])


@pytest.mark.parametrize("options", [{"preset": "fast"}, {"lookahead": 1}, {"scale": 2}])
def test_a_state_from_another_restorer_is_named_as_such(options):
    other = Restorer.pretrained(**options)
    _, state = other.step(CLEAN[0], other.initial_state())
    with pytest.raises(ValueError, match="comes from another filter"):
        PARTS.step(CLEAN[1], state)


@pytest.mark.parametrize("overlap", [None, Overlap(pixels=1, threads=1)])
@pytest.mark.parametrize("most", [None, 2])
def test_the_pipeline_gives_each_frame_its_own_output_through_delays(overlap, most):
    filters = [Compression(20, group=3), Restorer.pretrained(preset="fast", lookahead=2), Downsample(2)]
    expected = CLEAN[:most]
    for filter in filters:
        expected = filter(expected)
    sunk = []
    frames = (Frame(picture, index) for index, picture in enumerate(CLEAN))
    timing = Pipeline(filters, overlap=overlap).run(frames, lambda *pair: sunk.append(pair), "testing", most=most)
    assert [frame.pts for frame, _ in sunk] == list(range(timing.frames))
    assert_near(torch.stack([output for _, output in sunk]), expected, 1e-5)
