"""Training, scoring and applying models: the zoo's, and those of your own tasks and data sets."""

from deepsphere_tf.tasks._baselines import centre_and_spread as centre_and_spread
from deepsphere_tf.tasks._baselines import classification_scores as classification_scores
from deepsphere_tf.tasks._baselines import linear_discriminant as linear_discriminant
from deepsphere_tf.tasks._builder import SPLITS as SPLITS
from deepsphere_tf.tasks._builder import Builder
from deepsphere_tf.tasks._builder import Examples as Examples
from deepsphere_tf.tasks._builder import array as array
from deepsphere_tf.tasks._finding import builder as builder
from deepsphere_tf.tasks._finding import prepared as prepared
from deepsphere_tf.tasks._finding import task_of as task_of
from deepsphere_tf.tasks._jobs import evaluate, train
from deepsphere_tf.tasks._mesh_builder import MeshBuilder as MeshBuilder
from deepsphere_tf.tasks._mesh_builder import MeshConfig as MeshConfig
from deepsphere_tf.tasks._mesh_views import Shape as Shape
from deepsphere_tf.tasks._pipeline import blended as blended
from deepsphere_tf.tasks._predicting import predict
from deepsphere_tf.tasks._predicting import show_answers as show_answers
from deepsphere_tf.tasks._request import Request
from deepsphere_tf.tasks._task import Rows as Rows
from deepsphere_tf.tasks._task import Scores as Scores
from deepsphere_tf.tasks._task import Task

__all__ = ["Builder", "Request", "Task", "evaluate", "predict", "train"]
