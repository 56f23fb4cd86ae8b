"""Ask TF Serving over REST what a mesh is: python rest_client.py chair.obj [localhost:8501]"""

import json
import sys
import urllib.request

import deepsphere_tf as ds

MODEL = "shapes_modelnet10"


def classify(path, server="localhost:8501"):
    maps = ds.io.project_mesh(ds.io.read_mesh(path), ds.Healpix(32))
    request = json.dumps({"instances": [{"maps": maps.tolist()}]}).encode()
    url = f"http://{server}/v1/models/{MODEL}:predict"
    with urllib.request.urlopen(url, request, timeout=60) as response:
        probabilities = json.load(response)["predictions"][0]["probabilities"]
    # A client without this package finds the same in 1/assets.extra/metadata.json.
    return max(zip(probabilities, ds.models.metadata(MODEL)["classes"], strict=True))


if __name__ == "__main__":
    probability, label = classify(*sys.argv[1:])
    print(f"{label} ({probability:.0%})")
