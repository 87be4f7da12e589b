"""A wave packet with a von Mises–Fisher density, at rest or with a momentum."""

import math
from dataclasses import dataclass

import numpy as np

from parswsh.arrays import Reals
from parswsh.prescribed.sources import Source, Values


@dataclass(frozen=True)
class Packet:
    """j⁰ ∝ exp(κ cos γ), at an angle γ from the centre (θ, φ)."""

    theta: float
    phi: float
    kappa: float
    #: The kinetic momentum along θ and φ. Without one, the packet lies in ψ₊ and carries no current.
    momentum: tuple[float, float] | None = None

    def components(
        self, spins2: tuple[int, int], factor: float, mass: float, gauge: complex
    ) -> tuple[Source | None, Source | None]:
        """ψ₋ and ψ₊, given F, μ and a = A_θ - i A_φ at the centre.

        With p = p_θ - i p_φ and E = hypot(|p|, μ), a plane wave of positive energy has ψ₋ : ψ₊ = E + μ : p.
        On the unit sphere its wave vector is p / F + a.
        """
        if self.momentum is None:
            return None, _Component(self, spins2[1], 1, 0)
        p = complex(self.momentum[0], -self.momentum[1])
        energy = math.hypot(abs(p), mass)
        spinor = np.array([energy + mass or 1, p] if mass >= 0 else [p.conjugate(), energy - mass])
        minus, plus = (
            _Component(self, spin2, share, p / factor + gauge) if share else None
            for spin2, share in zip(spins2, spinor / np.linalg.norm(spinor), strict=True)
        )
        return minus, plus


def frame(theta: Reals | float, phi: Reals | float) -> tuple[Values, Values, Values]:
    """ð of the unit sphere's x, y and z: the Cartesian components of e_θ - i e_φ."""
    cos = np.cos(theta)
    return cos * np.cos(phi) + 1j * np.sin(phi), cos * np.sin(phi) - 1j * np.cos(phi), -np.sin(theta) + 0j


class _Component(Source):
    """The root of the density, times a plane wave, in the frame that is carried in parallel from the centre."""

    def __init__(self, packet: Packet, spin2: int, amplitude: complex, wave_vector: complex) -> None:
        self._packet, self._spin2, self._amplitude = packet, spin2, amplitude
        self._wave_vector = [(np.conj(wave_vector) * e).real for e in frame(packet.theta, packet.phi)]

    def at(self, t: float, theta: Reals, phi: Reals) -> Values:
        # u ∝ Σ_m conj(½Y_½m(x₀)) ½Y_½m(x), and |u| = cos(γ/2) at an angle γ from x₀.
        centre, kappa = self._packet, self._packet.kappa
        turn = np.exp(0.5j * (phi - centre.phi))
        u = (
            np.cos(theta / 2) * math.cos(centre.theta / 2) * turn
            + np.sin(theta / 2) * math.sin(centre.theta / 2) / turn
        )
        kx, ky, kz = self._wave_vector
        wave = np.sin(theta) * (kx * np.cos(phi) + ky * np.sin(phi)) + kz * np.cos(theta)
        phase = np.exp(1j * (self._spin2 * np.angle(u) + wave)) * ((np.abs(u) > 1e-14) | (self._spin2 == 0))
        peak = kappa / -math.expm1(-2 * kappa) / (2 * math.pi) if kappa else 1 / (4 * math.pi)
        values: Values = self._amplitude * math.sqrt(peak) * np.exp(kappa * (np.abs(u) ** 2 - 1)) * phase
        return values
