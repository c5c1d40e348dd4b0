"""Tuning a support vector machine on scikit-learn's breast cancer data, beside Optuna's default."""

from typing import Any

import numpy as np
import optuna
from sklearn import datasets, decomposition, model_selection, pipeline, preprocessing, svm

import libre_jax as lj

BUDGETS, SEEDS = (50, 200), range(3)
DATA = datasets.load_breast_cancer(return_X_y=True)
SPACE: dict[str, Any] = {
    "C": lj.Real(1e-3, 1e2, log=True),
    "gamma": lj.Real(1e-5, 1, log=True),
    "components": lj.Integer(1, 30),
    "kernel": lj.Choice(["rbf", "poly", "sigmoid"]),
}


def error(x: dict[str, Any], seed: int) -> float:
    """In percent, by cross-validation. The seed chooses the folds."""
    model = pipeline.make_pipeline(
        preprocessing.StandardScaler(),
        decomposition.PCA(x["components"], svd_solver="covariance_eigh"),
        svm.SVC(C=x["C"], gamma=x["gamma"], kernel=x["kernel"]),
    )
    folds = model_selection.StratifiedKFold(3, shuffle=True, random_state=seed)
    return 100 * (1 - model_selection.cross_val_score(model, *DATA, cv=folds).mean())


def ours(seed: int) -> list[float]:
    return lj.minimize(error, SPACE, (seed,), max_evals=max(BUDGETS), history=True).history.fun


def tpe(seed: int) -> list[float]:
    def objective(trial: optuna.Trial) -> float:
        x = {
            n: trial.suggest_float(n, SPACE[n].low, SPACE[n].high, log=True) for n in ("C", "gamma")
        }
        x["components"] = trial.suggest_int("components", 1, 30)
        x["kernel"] = trial.suggest_categorical("kernel", SPACE["kernel"].options)
        return error(x, seed)

    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.optimize(objective, max(BUDGETS))
    return [trial.value for trial in study.trials]


optuna.logging.set_verbosity(optuna.logging.ERROR)
for solver in (ours, tpe):
    best = np.array([[min(run[:n]) for n in BUDGETS] for run in map(solver, SEEDS)])
    print(solver.__name__, best.mean(axis=0).round(2), "from", best.round(2).tolist(), flush=True)
