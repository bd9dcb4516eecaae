"""Descent-ascent, extragradient and the proximal point method on xy, beside their flows (Lu, arXiv:2001.08826)."""

from common import save, sheet

import discretizations as dz
from nsa_ode import compare, plot, problems

figure, axes = sheet(1, 3, width=4.0, height=3.5)
for ax, kind in zip(axes, (dz.GradientDescent, dz.Extragradient, dz.ProximalPoint), strict=True):
    result = compare(kind(0.3), problems.named("bilinear"), 20)
    plot.overlay(result, ax, legend=False).set_title((kind.on_operators or kind.about).title)
save(figure, __file__)
