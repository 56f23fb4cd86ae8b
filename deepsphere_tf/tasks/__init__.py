"""Training, scoring and applying models: the zoo's, and those of your own tasks and data sets."""

from deepsphere_tf._sources import SPLITS as SPLITS
from deepsphere_tf.tasks._builder import Builder
from deepsphere_tf.tasks._builder import Examples as Examples
from deepsphere_tf.tasks._builder import array as array
from deepsphere_tf.tasks._comparison import Evaluation, Measure
from deepsphere_tf.tasks._comparison import Scores as Scores
from deepsphere_tf.tasks._comparison import root_mean_of_sums as root_mean_of_sums
from deepsphere_tf.tasks._comparison import summed as summed
from deepsphere_tf.tasks._evaluate import evaluate
from deepsphere_tf.tasks._finding import builder as builder
from deepsphere_tf.tasks._finding import prepared as prepared
from deepsphere_tf.tasks._finding import task_of as task_of
from deepsphere_tf.tasks._fingerprints import PROJECTIONS as PROJECTIONS
from deepsphere_tf.tasks._fingerprints import copy_tolerances as copy_tolerances
from deepsphere_tf.tasks._fingerprints import fingerprint as fingerprint
from deepsphere_tf.tasks._fingerprints import group_copies as group_copies
from deepsphere_tf.tasks._identity import Identity
from deepsphere_tf.tasks._map_statistics import observed_mean as observed_mean
from deepsphere_tf.tasks._map_statistics import power_by_scale as power_by_scale
from deepsphere_tf.tasks._mesh_builder import MeshBuilder as MeshBuilder
from deepsphere_tf.tasks._mesh_builder import MeshConfig as MeshConfig
from deepsphere_tf.tasks._mesh_views import Shape as Shape
from deepsphere_tf.tasks._mesh_views import view_generator as view_generator
from deepsphere_tf.tasks._pipeline import Pair as Pair
from deepsphere_tf.tasks._pipeline import batched as batched
from deepsphere_tf.tasks._pipeline import in_scoring_order as in_scoring_order
from deepsphere_tf.tasks._predicting import predict
from deepsphere_tf.tasks._predicting import print_predictions as print_predictions
from deepsphere_tf.tasks._profile import GAPS as GAPS
from deepsphere_tf.tasks._profile import Profile as Profile
from deepsphere_tf.tasks._profile import Range as Range
from deepsphere_tf.tasks._report import Report
from deepsphere_tf.tasks._request import Request
from deepsphere_tf.tasks._rows import WARNINGS as WARNINGS
from deepsphere_tf.tasks._rows import Rows as Rows
from deepsphere_tf.tasks._rows import collect_rows as collect_rows
from deepsphere_tf.tasks._rows import summarise_warnings as summarise_warnings
from deepsphere_tf.tasks._seen import ExampleSet as ExampleSet
from deepsphere_tf.tasks._task import Task
from deepsphere_tf.tasks._train import train
from deepsphere_tf.tasks._turning import Field

__all__ = [
    "Builder",
    "Evaluation",
    "Field",
    "Identity",
    "Measure",
    "Report",
    "Request",
    "Task",
    "evaluate",
    "predict",
    "train",
]
