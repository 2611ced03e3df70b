"""Some outcomes of the second stage, and what the recourse comes to on them."""

from dataclasses import dataclass

from msplan.arrays import Floats, Ints

FRESH = -1


@dataclass(frozen=True, eq=False)
class Sample:
    """Outcome `i` is at `nodes[i]`. It is that node's listed outcome `listed[i]`, or where that is
    `FRESH`, the first entries of `fresh[i]`. `weights` make the mean.

    `draws` is how many random draws it stands for, repeats included; 0 if it is not drawn.
    """

    nodes: Ints
    listed: Ints
    fresh: Floats
    weights: Floats
    draws: int

    def __len__(self) -> int:
        return len(self.weights)

    def take(self, rows: Ints) -> "Sample":
        """Some of these outcomes, with the weights that they have here."""
        return Sample(self.nodes[rows], self.listed[rows], self.fresh[rows], self.weights[rows], 0)


@dataclass(frozen=True, eq=False)
class Recourse:
    """Each outcome's discounted value, and a subgradient of it in the outgoing state."""

    sample: Sample
    values: Floats
    gradients: Floats

    @property
    def mean(self) -> float:
        return float(self.sample.weights @ self.values)

    @property
    def gradient(self) -> Floats:
        return self.sample.weights @ self.gradients

    def gradient_variance(self) -> Floats:
        """Of one draw's subgradient, in each entry; unbiased where the sample is drawn."""
        draws = self.sample.draws
        spread = self.sample.weights @ (self.gradients - self.gradient) ** 2
        return spread * (draws / (draws - 1) if draws > 1 else 1.0)
