"""Jobs, which learn from a user's own files: a target and a backbone over described data."""

from deepsphere_tf.jobs import _baselines as baselines  # noqa: F401
from deepsphere_tf.jobs import _observing as observing  # noqa: F401
from deepsphere_tf.jobs._augmentation import swap_hemispheres as swap_hemispheres
from deepsphere_tf.jobs._augmentation import with_mixup as with_mixup
from deepsphere_tf.jobs._backbones import Backbone as Backbone
from deepsphere_tf.jobs._backbones import Features
from deepsphere_tf.jobs._backbones import model_input as model_input
from deepsphere_tf.jobs._files import ExampleFiles
from deepsphere_tf.jobs._items import Item, Listing, Source
from deepsphere_tf.jobs._items import write_items as write_items
from deepsphere_tf.jobs._job import Job
from deepsphere_tf.jobs._options import DataOptions
from deepsphere_tf.jobs._options import refuse_option as refuse_option
from deepsphere_tf.jobs._prediction import InputFile
from deepsphere_tf.jobs._prediction import Predictor as Predictor
from deepsphere_tf.jobs._prediction import files_in_folders as files_in_folders
from deepsphere_tf.jobs._prediction import named_variables as named_variables
from deepsphere_tf.jobs._scores import PixelScores as PixelScores
from deepsphere_tf.jobs._scores import classification_scores as classification_scores
from deepsphere_tf.jobs._scoring import JobData
from deepsphere_tf.jobs._segmentation import Segmentation as Segmentation
from deepsphere_tf.jobs._segmentation import likeliest as likeliest
from deepsphere_tf.jobs._spec import Channel, DataSpec, Layout
from deepsphere_tf.jobs._spec import EarlierModel as EarlierModel
from deepsphere_tf.jobs._spec import Preparation as Preparation
from deepsphere_tf.jobs._spec import Splitting as Splitting
from deepsphere_tf.jobs._statistics import Moments
from deepsphere_tf.jobs._statistics import input_statistics as input_statistics
from deepsphere_tf.jobs._symmetries import Symmetry as Symmetry
from deepsphere_tf.jobs._symmetries import further_footprints as further_footprints
from deepsphere_tf.jobs._target import Method as Method
from deepsphere_tf.jobs._target import Target
from deepsphere_tf.jobs._targets._classes import Classify
from deepsphere_tf.jobs._targets._forecast import Forecast
from deepsphere_tf.jobs._targets._numbers import Numbers as Numbers
from deepsphere_tf.jobs._targets._numbers import NumberStatistics as NumberStatistics
from deepsphere_tf.jobs._targets._pixel_classes import PixelClasses as PixelClasses
from deepsphere_tf.jobs._targets._pixel_classes import Segment
from deepsphere_tf.jobs._targets._regress import Regress
from deepsphere_tf.jobs._targets._translate import Translate

__all__ = [
    "Channel",
    "Classify",
    "DataOptions",
    "DataSpec",
    "ExampleFiles",
    "Features",
    "Forecast",
    "InputFile",
    "Item",
    "Job",
    "JobData",
    "Layout",
    "Listing",
    "Moments",
    "Regress",
    "Segment",
    "Source",
    "Target",
    "Translate",
]
