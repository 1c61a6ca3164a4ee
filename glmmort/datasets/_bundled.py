"""The real tables that come with the package."""

from importlib import resources

import pandas as pd


def load_denmark() -> pd.DataFrame:
    """Deaths and person-years in Denmark, by sex, single age and year, 1974-2012.

    Returns
    -------
    pandas.DataFrame
        7,800 rows of ``sex``, ``age``, ``year``, ``deaths`` and ``exposure``. Age 99 stands for
        99 and over, as ``attrs["open_age"]`` records.

    Notes
    -----
    Source: Statistics Denmark, as tabulated in ``M.dk`` of the R package Epi 2.47 (Carstensen,
    Plummer, Laara and Hills).
    """
    data = _read("denmark.csv")
    data.attrs["open_age"] = 99
    return data


def load_lung_cancer() -> pd.DataFrame:
    """Lung cancer among Danish men, in five-year ages 40-89 and five-year periods 1943-1997.

    Returns
    -------
    pandas.DataFrame
        110 rows of ``age``, ``year``, ``deaths`` and ``exposure``. Groups are named by their
        lower bounds. ``deaths`` counts diagnosed cases; it has the name the models expect.

    Notes
    -----
    Source: the Danish Cancer Registry and Statistics Denmark, as tabulated in ``lungDK`` of the R
    package Epi 2.47 (Carstensen, Plummer, Laara and Hills), with the Lexis triangles summed.
    """
    return _read("lung_cancer.csv")


def _read(name: str) -> pd.DataFrame:
    with resources.files("glmmort.datasets").joinpath(name).open() as file:
        return pd.read_csv(file)
