"""Runs in LaueTools' own environment. Prints one line of JSON, last.

lauetools_side.py index FILE.cor PIXEL_MM SPOTS MATCH_RATE MATERIAL...
lauetools_side.py read FILE.fit
"""

import json
import sys
import time

import numpy as np
from LaueTools import IOLaueTools, indexingSpotsSet


def index(path, pixel_mm, probed, rate, *materials):
    parameters = {
        "MATCHINGRATE_THRESHOLD_IAL": 100,
        "MATCHINGRATE_ANGLE_TOL": 0.2,
        "NBMAXPROBED": int(probed),
        "central spots indices": list(range(int(probed) // 4)),
        "AngleTolLUT": 0.2,
        "UseIntensityWeights": False,
        "nbSpotsToIndex": 10000,
        "MinimumNumberMatches": 6,
        "MinimumMatchingRate": float(rate),
    }
    data, grains, start = indexingSpotsSet.spotsset(), [], time.perf_counter()
    data.importdatafromfile(path)
    data.pixelsize, data.detectordiameter = float(pixel_mm), 2048 * float(pixel_mm) * 1.42
    for material in materials:
        known = len(grains)
        data.IndexSpotsSet(
            path,
            material,
            5,
            23,
            parameters,
            None,
            starting_grainindex=known,
            use_file=0,
            n_LUT=3 if material == "GaN" else 4,
            MatchingRate_List=[float(rate)] * 3,
            angletol_list=[0.5, 0.2, 0.1],
            writefitfile=False,
        )
        for grain in data.indexedgrains[known:]:
            grains.append([material, np.asarray(data.dict_grain_matrix[grain]).tolist()])
    spots = len(data.indexed_spots_dict) - len(data.getUnIndexedSpots())
    return {"grains": grains, "spots": spots, "seconds": time.perf_counter() - start}


def read(path):
    _, counts, _, matrices, *_ = IOLaueTools.readfitfile_multigrains(path)
    return {
        "counts": np.asarray(counts).tolist(),
        "matrices": np.reshape(matrices, (-1, 3, 3)).tolist(),
    }


print("\n" + json.dumps({"index": index, "read": read}[sys.argv[1]](*sys.argv[2:])))
