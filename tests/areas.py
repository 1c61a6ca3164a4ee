"""Simulated deaths in 20 areas on a grid, and models whose penalties no formula can write."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
from scipy import sparse
from support import REFERENCE

import glmmort as gm
from glmmort._engine.constraints import Constraint
from glmmort._formula.builder import PredictorBuilder

# Made by r/penalties.R. A second copy of the areas lets a formula have two effects of them.
AREAS = pd.read_csv(REFERENCE / "penalties_data.csv").eval("district = area")


def laplacian(down=4, across=5):
    """The Laplacian of a grid on which each area neighbours those that share a side."""

    def path(count):
        differences = sparse.csr_array(np.diff(np.eye(count), axis=0))
        return differences.T @ differences

    return sparse.csr_array(sparse.kronsum(path(across), path(down)))


def edited_model(terms, *edits, data=AREAS, estimator=gm.MortalityGLM, **options):
    """The model of a formula, after each edit has changed its `Predictor` in place."""
    finish = PredictorBuilder.finish

    def finish_and_edit(builder):
        predictor = finish(builder)
        for edit in edits:
            edit(predictor)
        return predictor

    with mock.patch.object(PredictorBuilder, "finish", finish_and_edit):
        return estimator.from_formula(f"deaths ~ {terms}", data, **options)


def _first_penalised(predictor):
    return next(term for term in predictor.terms if term.penalties)


def neighbours(matrix, **attributes):
    """An edit that gives the first penalty this matrix."""

    def edit(predictor):
        penalties = _first_penalised(predictor).penalties
        penalties[0] = replace(penalties[0], matrix=matrix, process="spatial", **attributes)

    return edit


def beside(matrix, **attributes):
    """An edit that adds a second penalty on the parameters of the first."""

    def edit(predictor):
        penalties = _first_penalised(predictor).penalties
        penalties.append(replace(penalties[0], matrix=matrix, name="second", **attributes))

    return edit


def centred(predictor):
    """An edit that makes the parameters of the first penalty sum to zero."""
    positions = predictor.penalties[0].positions
    predictor.constraints.restrictions.append(Constraint(positions, np.ones(len(positions))))


def sharing(name="common", only="", **attributes):
    """An edit that gives one lambda to the penalties whose names start with ``only``."""

    def edit(predictor):
        for term in predictor.terms:
            term.penalties = [
                replace(x, shared=name, **attributes) if x.name.startswith(only) else x
                for x in term.penalties
            ]

    return edit
