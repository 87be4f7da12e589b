"""A wave packet with a von Mises–Fisher density, at rest or with a momentum."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parswsh.arrays import Reals
from parswsh.prescribed.sources import Source, Values

#: Within this of the antipode, in cos(γ/2), the frame that is carried from the centre has no direction.
_ANTIPODE = 1e-14


class Centre(NamedTuple):
    """The fields of the equation at the centre of a packet."""

    factor: float
    mass: float
    #: a = A·ðX
    gauge: complex = 0
    shear: complex = 0


@dataclass(frozen=True)
class Packet:
    """j⁰ ∝ exp(κ cos γ), at an angle γ from the centre (θ, φ)."""

    theta: float
    phi: float
    kappa: float
    #: The kinetic momentum along the image of θ, and across it. Without one, the packet is in ψ₊ and has no current.
    momentum: tuple[float, float] | None = None

    def components(self, spins2: tuple[int, int], centre: Centre) -> tuple[Source | None, Source | None]:
        """ψ₋ and ψ₊, where None is zero."""
        if self.momentum is None:
            return None, _Component(self, spins2[1], 1, 0)
        factor = centre.factor
        shear = centre.shear

        # In the frame F m + G conj(m), a step along θ has the components of F - G.
        along, across = self.momentum
        momentum = complex(along, -across) * (factor - shear) / abs(factor - shear)
        # A wave vector k on the unit sphere has the momentum F (k - a) + G conj(k - a).
        wave_vector = (factor * momentum - shear * momentum.conjugate()) / (factor**2 - abs(shear) ** 2) + centre.gauge

        minus, plus = (
            _Component(self, spin2, share, wave_vector) if share else None
            for spin2, share in zip(spins2, _plane_wave(momentum, centre.mass), strict=True)
        )
        return minus, plus


def _plane_wave(momentum: complex, mass: float) -> Values:
    """The unit spinor of positive energy E = hypot(|p|, μ), for which ψ₋ : ψ₊ = E + μ : p = conj(p) : E - μ."""
    energy = math.hypot(abs(momentum), mass)
    if energy == 0:
        return np.array([1.0, 0.0])
    spinor = np.array([energy + mass, momentum] if mass >= 0 else [momentum.conjugate(), energy - mass])
    return np.asarray(spinor / np.linalg.norm(spinor))


def frame(theta: Reals | float, phi: Reals | float) -> tuple[Values, Values, Values]:
    """ð of the unit sphere's x, y and z: the Cartesian components of e_θ - i e_φ."""
    cos = np.cos(theta)
    return cos * np.cos(phi) + 1j * np.sin(phi), cos * np.sin(phi) - 1j * np.cos(phi), -np.sin(theta) + 0j


class _Component(Source):
    """The root of the density, times a plane wave, in the frame that is carried in parallel from the centre."""

    def __init__(self, packet: Packet, spin2: int, share: complex, wave_vector: complex) -> None:
        self._packet = packet
        self._spin2 = spin2
        self._wave_vector = [(np.conj(wave_vector) * part).real for part in frame(packet.theta, packet.phi)]
        # The density at the centre that gives the charge 1 on the unit sphere.
        kappa = packet.kappa
        peak = kappa / -math.expm1(-2 * kappa) / (2 * math.pi) if kappa else 1 / (4 * math.pi)
        self._amplitude = share * math.sqrt(peak)

    def at(self, t: float, theta: Reals, phi: Reals) -> Values:
        packet = self._packet

        # u ∝ Σ_m conj(½Y_½m(x₀)) ½Y_½m(x). At an angle γ from x₀, |u| = cos(γ/2), and its phase is the frame's.
        turn = np.exp(0.5j * (phi - packet.phi))
        u = np.cos(theta / 2) * math.cos(packet.theta / 2) * turn
        u = u + np.sin(theta / 2) * math.sin(packet.theta / 2) / turn
        envelope = np.exp(packet.kappa * (np.abs(u) ** 2 - 1))
        if self._spin2:
            envelope = np.where(np.abs(u) > _ANTIPODE, envelope, 0)

        kx, ky, kz = self._wave_vector
        wave = np.sin(theta) * (kx * np.cos(phi) + ky * np.sin(phi)) + kz * np.cos(theta)
        return np.asarray(self._amplitude * envelope * np.exp(1j * (self._spin2 * np.angle(u) + wave)))
