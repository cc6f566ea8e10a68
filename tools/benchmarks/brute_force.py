"""Prints the median seconds of scikit-learn's brute-force search for 20 neighbours, on two threads.

The arguments are the number of columns, and two files of doubles stored row by row: the respondents
and the recipients.
"""

import statistics
import sys
import timeit

import numpy
from sklearn.neighbors import NearestNeighbors
from threadpoolctl import threadpool_limits


def search_seconds(respondents: numpy.ndarray, recipients: numpy.ndarray) -> float:
    def search() -> None:
        NearestNeighbors(n_neighbors=20, algorithm="brute").fit(respondents).kneighbors(recipients)

    with threadpool_limits(2):
        return statistics.median(timeit.repeat(search, number=1, repeat=5))


print(search_seconds(*(numpy.fromfile(path).reshape(-1, int(sys.argv[1])) for path in sys.argv[2:])))
