"""Every measure at once, for videos too long to hold in memory."""

from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.metrics.distortion import PsnrMeter, SsimMeter
from pkf_torch.metrics.features import Features, FrechetMeter
from pkf_torch.metrics.learned import DistsMeter, LpipsMeter
from pkf_torch.metrics.meter import Meter, as_frame
from pkf_torch.metrics.perception import DetailMeter, SpectrumMeter
from pkf_torch.metrics.vgg import VggDistances
from pkf_torch.metrics.warping import WarpingMeter


class Comparison(Meter):
    """Call `update(frame, truth)` for each frame, then `result()`.

    Args:
        features: adds the Fréchet distances in these.
        distances: adds LPIPS, DISTS and the flicker in the features.
    """

    def __init__(self, *, features: Features | None = None, distances: VggDistances | None = None) -> None:
        self._meters = [PsnrMeter(), SsimMeter(), DetailMeter(), SpectrumMeter(), WarpingMeter()]
        self._meters += [] if features is None else [FrechetMeter(features)]
        self._meters += [] if distances is None else [LpipsMeter(distances), DistsMeter(distances)]
        self._shape: tuple[int, ...] | None = None

    def update(self, frame: Tensor, truth: Tensor) -> None:
        if frame.ndim != 3 or frame.shape != truth.shape or self._shape not in (None, frame.shape):
            shapes = f"{tuple(frame.shape)} and {tuple(truth.shape)}"
            raise InputError(f"the frames have shapes {shapes}: keep to one shape, (channels, height, width).")
        self._shape = frame.shape
        for meter in self._meters:
            meter.update(as_frame(frame), as_frame(truth))

    def cut(self) -> None:
        for meter in self._meters:
            meter.cut()

    def result(self) -> dict[str, float]:
        if self._shape is None:
            raise InputError("no frames have been compared yet.")
        return {name: value for meter in self._meters for name, value in meter.result().items()}

    def latest(self) -> dict[str, float]:
        """The PSNR, SSIM and warping error of the last frame alone, and its LPIPS and DISTS if they were asked for."""
        if self._shape is None:
            raise InputError("no frames have been compared yet.")
        return {name: value for meter in self._meters for name, value in meter.latest().items()}
