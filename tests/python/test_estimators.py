import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNet, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale
from sklearn.utils.estimator_checks import parametrize_with_checks

import dfal
from dfal import DFALClassifier, DFALRegressor
from dfal.advice import worded
from dfal_workers.errors import option


@pytest.mark.long
@parametrize_with_checks([DFALRegressor(), DFALRegressor(0.01, loss="poisson"), DFALClassifier()])
def test_scikit_learn_accepts(estimator, check):
    check(estimator)


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_matrix])
def test_the_regressor_matches_a_pooled_elastic_net(form):
    X, y = load_diabetes(return_X_y=True)
    chance = np.random.default_rng(0)
    weights, sites = chance.random(len(y)), chance.choice(["a", "b", "c"], len(y))
    ours = DFALRegressor(0.1, l1_ratio=0.99, tol=1e-12).fit(form(X), y, weights, sites)
    pooled = ElasticNet(0.1, l1_ratio=0.99, tol=1e-12).fit(X, y, weights)
    np.testing.assert_allclose(ours.coef_, pooled.coef_, atol=1e-2)
    np.testing.assert_allclose(ours.predict(X), pooled.predict(X), atol=1e-2)
    assert ours.result_.messages > 0


def test_the_classifier_matches_pooled_logistic_regression():
    X, y = load_breast_cancer(return_X_y=True)
    X, labels = scale(X), np.array(["no", "yes"])[y]
    ours = DFALClassifier(0.05, l1_ratio=0, tol=1e-9).fit(X, labels, sites=y)
    pooled = LogisticRegression(C=1 / (0.05 * len(y)), tol=1e-10).fit(X, labels)
    np.testing.assert_allclose(ours.predict_proba(X), pooled.predict_proba(X), atol=1e-4)
    assert (ours.predict(X) == pooled.predict(X)).all()


def test_the_classifier_takes_many_classes():
    X, y = load_wine(return_X_y=True)
    X, labels = scale(X), np.array(["red", "rosé", "white"])[y]
    ours = DFALClassifier(0.05, l1_ratio=0, tol=1e-10).fit(X, labels, sites=y)
    pooled = LogisticRegression(C=1 / (0.05 * len(y)), tol=1e-10).fit(X, labels)
    np.testing.assert_allclose(ours.coef_, pooled.coef_, atol=1e-4)
    np.testing.assert_allclose(ours.predict_proba(X), pooled.predict_proba(X), atol=1e-4)
    assert dfal.predict(ours.result_, X).predictions == pooled.predict(X).tolist()
    assert list(ours.result_.class_intercepts) == ["red", "rosé", "white"]


def test_a_grid_search_over_a_pipeline_passes_the_sites_on():
    X, y = load_diabetes(return_X_y=True)
    alphas = [0.1, 3, 30]
    ours = GridSearchCV(
        make_pipeline(StandardScaler(), DFALRegressor(tol=1e-9)), {"dfalregressor__alpha": alphas}
    ).fit(X, y, dfalregressor__sites=np.arange(len(y)) % 3)
    pooled = GridSearchCV(
        make_pipeline(StandardScaler(), ElasticNet(l1_ratio=1)), {"elasticnet__alpha": alphas}
    ).fit(X, y)
    scores = (search.cv_results_["mean_test_score"] for search in (ours, pooled))
    np.testing.assert_allclose(*scores, atol=1e-3)
    assert ours.best_estimator_[-1].result_.messages > 0


def test_constraints_name_a_data_frames_columns():
    X = pd.DataFrame({"a": [1.0, 0], "b": [0, 1.0]})
    box = {"type": "box", "upper": 1, "features": ["b"]}
    model = DFALRegressor(0, constraints=[box], fit_intercept=False, tol=1e-10).fit(X, [3, 3])
    np.testing.assert_allclose(model.coef_, [3, 1], atol=1e-3)


def test_reaching_a_limit_warns():
    X, y = load_diabetes(return_X_y=True)
    with pytest.warns(ConvergenceWarning, match="raise max_rounds"):
        DFALRegressor(0.01, max_rounds=1).fit(X, y, sites=np.arange(len(y)) % 4)


@pytest.mark.parametrize("status", ["stalled", "no_optimum"])
def test_a_warning_relays_the_explanation_in_the_estimators_terms(monkeypatch, status):
    rows = [[1.0], [2.0], [4.0]], [1, 2, 3]
    leave = f"leave 'a' out{option('exclude', ' with ')}"
    said = [
        f"raise {option('solver.max_rounds')}",
        f"raise {option('solver.tolerance')}, or {leave}",
    ]
    ended = DFALRegressor().fit(*rows).result_.model_copy(update={"status": status})
    monkeypatch.setattr(
        "dfal.estimators.solve",
        lambda *_, **__: ended.model_copy(update={"warnings": worded(said)}),
    )
    with pytest.warns(ConvergenceWarning) as caught:
        DFALRegressor().fit(*rows)
    expected = f"the solver ended as {status}; raise tol, or leave 'a' out"
    assert [str(warning.message) for warning in caught] == [expected]


def test_an_error_names_the_estimators_parameter():
    with pytest.raises(ValueError, match=r"^tol: "):
        DFALRegressor(tol=2).fit([[1], [2]], [1, 2])


@pytest.mark.parametrize("names", [["age", "dose", "y"], ["T", "t", "w"], ["2", "1", ""]])
def test_the_result_keeps_names_and_labels_and_predicts(names):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), columns=names)
    y = frame.to_numpy() @ [3, -1, 1]
    regressor = DFALRegressor(0.1).fit(frame, y)
    assert regressor.result_.features == names
    scored = dfal.predict(regressor.result_, frame[names[::-1]])
    np.testing.assert_allclose(scored.predictions, regressor.predict(frame))
    classifier = DFALClassifier().fit(frame, np.where(y > 0, "ill", "well"))
    scored = dfal.predict(classifier.result_, frame[names[::-1]])
    assert scored.predictions == classifier.predict(frame).tolist()


def test_sites_must_cover_the_rows():
    with pytest.raises(ValueError, match="one label for each"):
        DFALRegressor().fit([[1], [2]], [1, 2], sites=["a"])
