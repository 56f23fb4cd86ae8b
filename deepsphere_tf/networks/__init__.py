"""The paper's two architectures, for any sampling.

Both are Functional Keras models of `GraphBlock` layers, and can be called inside larger models.
"""

from deepsphere_tf.networks._architectures import classifier, regressor, unet
from deepsphere_tf.networks._transfer import transfer

__all__ = ["classifier", "regressor", "transfer", "unet"]
