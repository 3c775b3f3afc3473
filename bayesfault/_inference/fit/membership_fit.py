"""Which segment each event belongs to, and where on each segment events occur."""

from dataclasses import dataclass, replace

import numpy as np

from bayesfault._arrays import Array
from bayesfault._data.catalogue.record_misfit import misfit_of
from bayesfault._data.catalogue.shared_events import Cloud, Places, SharedEvents, membership_of
from bayesfault._geometry.segment import Segment
from bayesfault._inference.fit.redundancy import clustering_of, with_redundancy
from bayesfault._inference.fit.scatter_fit import ScatterFit, first_guess, fit_scatter
from bayesfault._model.surface_prior import BentPlane


@dataclass(frozen=True, eq=False)
class CloudFit:
    whole: Segment
    events: SharedEvents
    fit: ScatterFit

    @property
    def membership(self) -> Array:
        """(events, segments)."""
        return membership_of(self.fit.mechanisms, self.fit.probability, self.whole)

    def log_density(self, cloud: Cloud) -> Array:
        """(n,) of these events, or of others."""
        records, own = SharedEvents.of(cloud, self.whole, self.events.places).records, self.fit
        kappa = own.kappa * own.mechanisms.independent_area_km2 / records.independent_area_km2
        design = self.whole.splines.at(records.xy_km)
        by_record = misfit_of(replace(own, mechanisms=records, kappa=kappa), design).log_density
        return by_record.reshape(len(cloud), -1).sum(axis=1)


def fit_cloud(cloud: Cloud, whole: Segment, rounds: int) -> CloudFit:
    """From the reference planes. Each round smooths the memberships, then moves the surfaces."""
    prior, cloud = BentPlane(whole), replace(cloud, offset_sd_km=(0.0, 0.0))  # only others see it
    pairs = zip(whole.each, cloud.local_km(whole), strict=True)
    apart = (
        np.transpose([own.beyond_km(local_km) for own, local_km in pairs]) / cloud.smoothing_km * 2
    )
    membership = (apart == apart.min(axis=1, keepdims=True)) * np.exp(-(apart**2) / 2)
    fit, redundancy = None, 1.0
    for _ in range(rounds):
        if fit is not None and cloud.redundancy is None:
            fit = with_redundancy(fit, redundancy := clustering_of(fit, whole.splines))
        places = Places.of(cloud, whole, membership)
        events = SharedEvents.of(cloud, whole, places, redundancy=redundancy)
        records, priors = events.records, events.hyperpriors() | prior.hyperpriors()
        fit = fit or first_guess(records, priors, np.zeros(whole.splines.size))
        fit = replace(fit, mechanisms=records)
        fit = fit_scatter(fit, whole, prior, (), priors, roughly=True)
        membership = membership_of(events.records, fit.probability, whole)
    assert fit is not None
    return CloudFit(whole, events, fit)
