"""FORM, SORM and sampled failure probabilities of the literature's problems."""

from tqdm import tqdm

import jaxform as jf
from experiments.output import write_table
from problems import CASES


def main() -> None:
    rows = []
    for name, case in tqdm(CASES.items()):
        problem = case.build()
        result = jf.failure_probability(problem, target_cov=0.01, max_evaluations=10**6)
        second = (
            jf.sorm(problem, design=result.form, fit="points") if name == "noisy" else result.sorm
        )
        assert second is not None
        estimates = (f"{pf:.3g}" for pf in (result.form.pf, second.pf, result.pf))
        rows.append([name, *estimates, f"{result.cov:.1%}", f"{result.form.pf / result.pf:.2f}"])
    write_table(
        "estimates", ["problem", "FORM", "SORM", "sampled", "c.o.v.", "FORM / sampled"], rows
    )


if __name__ == "__main__":
    main()
