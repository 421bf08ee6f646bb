"""Learning models from noisy observations alone, or from pairs of clean and observed sequences."""

from pkf_torch.learning.likelihood import fit_em, fit_likelihood
from pkf_torch.learning.neural import NeuralFilter
from pkf_torch.learning.pairs import fit_pairs
from pkf_torch.learning.sequences import fit_neural
from pkf_torch.learning.smoother import NeuralSmoother
from pkf_torch.learning.trainer import train

__all__ = ["NeuralFilter", "NeuralSmoother", "fit_em", "fit_likelihood", "fit_neural", "fit_pairs", "train"]
