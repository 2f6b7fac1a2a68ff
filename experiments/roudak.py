"""Roudak, Karamloo and Shayanfar's Table 5 and iteration histories."""

from tqdm import tqdm

import jaxform as jf
from experiments.output import new_figure, save_figure, write_table
from problems import CASES
from problems.roudak import PRINTED_ITERATIONS

METHODS = {
    "TSLB": jf.methods.TSLB(),
    "HLRF": jf.methods.HLRF(),
    "RHLRF": jf.methods.RelaxedHLRF(),
    "STM": jf.methods.STM(),
}
PRINTED = {
    "TSLB": list(map(str, PRINTED_ITERATIONS.values())),
    "HLRF": ["NC"] * 9,
    "RHLRF": ["111", "124", "195", "74", "29", "NC", "105", "NC", "NC"],
    "STM": ["141", "144", "163", "132", "124", "NC", "124", "127", "135"],
}


def main() -> None:
    figure, axes = new_figure(3, 3, (4.4, 3.2))
    rows = []
    for index, name in enumerate(tqdm(PRINTED_ITERATIONS)):
        problem = CASES[name].build()
        results = {
            k: jf.form(problem, m, starts=1, history=True, throw=False) for k, m in METHODS.items()
        }
        beta = results["TSLB"].beta
        counts = [
            f"{r.iterations if r.converged else 'NC'} ({PRINTED[k][index]})"
            for k, r in results.items()
        ]
        rows.append([f"{index + 1} {name}", f"{beta:.4f} ({CASES[name].printed_beta})", *counts])
        jf.plot.convergence(results, ax=axes[index]).set(
            title=name, xlim=(0, 70), ylim=(0, 2 * beta)
        )
    write_table("roudak-table-5", ["example", "TSLB's β (printed)", *METHODS], rows)
    save_figure("roudak-histories", figure)


if __name__ == "__main__":
    main()
