"""Which flow each NSA method follows, and how closely."""

from common import save, sheet

import discretizations as dz
from nsa_ode import order_study, plot, problems

figure, axes = sheet(1, 3, height=3.9)
panels = (
    (dz.ProximalNSA(0.01), "ratio", ["nsa-modified"], r"proximal NSA, $s = \eta$"),
    (dz.ProximalNSA(0.01, s=0.1), "beta", [], r"proximal NSA, $s = \sqrt{\eta}$"),
    (dz.NSA(0.01), "ratio", ["nsa-sliding"], "Algorithm 1"),
)
for ax, (method, hold, more, title) in zip(axes, panels, strict=True):
    study = order_study(method, problems.named("softmax"), 100, ["nsa", "su-boyd-candes", *more], levels=5, hold=hold)
    plot.order(study, ax).set_title(title)
save(figure, __file__, legend=False)
