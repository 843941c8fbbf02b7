"""A fit tuned by L5% against the plain fit. Both start from a model that has not been fitted."""

import bayespen as bp
from tests.benchmarks.data import afresh, public_model, truth
from tests.benchmarks.harness import Ratio, best_times, reference_folder
from tests.samples import half_sib_model, half_sibs


def run():
    models = {"nine traits, 100 sires": half_sib_model(half_sibs(1, *truth(9), 100, 10))}
    for name in ("gryphon", "bluetit", "wheat", "milk") if reference_folder() else ():
        models[name] = public_model(reference_folder(), name)
    for name, model in models.items():
        for penalty in ("correlation-both", "log-eigen"):
            tuned, plain = best_times(
                lambda m=model, p=penalty: bp.fit(afresh(m), p, tuning="L5%"),
                lambda m=model: bp.fit(afresh(m)),
                repeats=2 if name == "milk" else 5,
            )
            yield Ratio(f"{name}, {penalty}", tuned, "the plain fit", plain, 5)
