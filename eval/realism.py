"""Measure realism by LPIPS, DISTS, flicker in LPIPS's features, and a network that it never saw."""

import argparse
import functools
from pathlib import Path

import damage
import torch
from clips import FRAMES, crops
from figures import markdown
from restorer import load, with_noise
from safetensors.torch import load_file
from torchvision.models import resnet18

from pkf_torch import metrics
from pkf_torch.metrics.downloads import weights_file
from pkf_torch.metrics.features import DEFAULT_WEIGHTS
from pkf_torch.metrics.vgg import max_pool, unit_length
from pkf_torch.ops.imaging import bicubic, downsample


def coded(make):
    def case(clean):
        truth = damage.to_420(clean)
        return damage.as_pictures(make(truth)), damage.as_pictures(truth)

    return case


def reduced(scale):
    return lambda clean: ((downsample(clean, scale) * 255).round() / 255, clean)


# Each gives the damaged clip and the truth.
CASES = {
    **{kind: coded(make) for kind, make in damage.KINDS.items()},
    "Noise 25": lambda clean: (with_noise(clean, 25), clean),
    "2×": reduced(2),
    "4×": reduced(4),
}


class Judge:
    def __init__(self):
        self.vgg = metrics.VggDistances()
        resnet = resnet18()
        resnet.load_state_dict(load_file(weights_file(DEFAULT_WEIGHTS)))
        self.resnet = list(resnet.eval().children())[:8]

    def resnet_features(self, frame):
        """After the first activation and each stage, at unit length."""
        maps = (frame - self.vgg.mean) / self.vgg.spread
        for index, layer in enumerate(self.resnet):
            maps = layer(maps)
            if index == 2 or index > 3:
                yield unit_length(maps)

    def scores(self, pairs, truth):
        """For each of `pairs` of frames: LPIPS, DISTS, flicker and the distance in ResNet-18."""
        vgg = self.vgg

        def features(pair):
            units = [unit_length(maps) for maps in vgg.features(pair, max_pool)]
            step = vgg.between_units(*zip(*(maps.chunk(2) for maps in units), strict=True))
            return units, step, list(self.resnet_features(pair[1:]))

        true_units, true_step, true_maps = features(truth)
        dists = vgg.dists(torch.stack([pair[1] for pair in pairs]), truth[1:])
        for pair, distance in zip(pairs, dists, strict=True):
            units, step, maps = features(pair)
            unseen = sum((ours - theirs).square().sum(1).mean() for ours, theirs in zip(maps, true_maps, strict=True))
            lpips = vgg.between_units(units, true_units).mean()
            yield torch.stack([lpips, distance, (step - true_step).abs()[0], unseen / len(maps)])


def table(options):
    judge = Judge()
    restorer = functools.cache(functools.partial(load, options))
    clips = [clean for _, clean in crops(options.folder)]
    rows = {}
    for kind in (kind for index, kind in enumerate(CASES) if index in options.cases):
        found = []
        for seen, truth in map(CASES[kind], clips):
            scale = truth.shape[-1] // seen.shape[-1]
            outputs = [bicubic(seen, scale).clamp(0, 1)]
            outputs += [restorer(scale=scale, realism=realism)(seen) for realism in options.realism]
            psnr = torch.tensor([[metrics.psnr(output, truth)] for output in outputs])
            for stop in range(min(FRAMES, len(truth)), 1, -options.every):
                scores = judge.scores([output[stop - 2 : stop] for output in outputs], truth[stop - 2 : stop])
                found.append(torch.cat([psnr, torch.stack(list(scores))], 1))
        names = ["input" if scale == 1 else "bicubic", *(f"realism {realism:g}" for realism in options.realism)]
        for name, (psnr, *others) in zip(names, torch.stack(found).mean(0).tolist(), strict=True):
            rows[f"{kind}: {name}"] = [f"{psnr:.2f}", *(f"{value:.4f}" for value in others)]
    print(markdown(["Mean", "PSNR", "LPIPS", "DISTS", "Flicker", "ResNet-18"], rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="clean clips")
    parser.add_argument("--realism", type=float, nargs="+", default=[0, 1])
    parser.add_argument("--cases", type=int, nargs="+", default=range(len(CASES)), help="only these, from 0")
    parser.add_argument("--every", type=int, default=8, help="score two frames in this many")
    parser.add_argument("--preset", choices=["best", "balanced", "fast"], default="balanced")
    parser.add_argument("--model", help="a restorer's file (default: the shipped one)")
    with torch.inference_mode():
        table(parser.parse_args())
