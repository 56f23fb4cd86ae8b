"""Teach the pretrained shape model new classes: python fine_tune.py FOLDER

FOLDER holds CLASS/train/MESH and CLASS/test/MESH.
"""

import sys

import keras
import tensorflow_datasets as tfds

import deepsphere_tf as ds
import deepsphere_tf.datasets  # Registers the builders.


def fine_tune(folder, epochs=5):
    builder = tfds.builder("modelnet/custom", source=folder).rebuilt()
    data, info = builder.as_dataset(as_supervised=True), builder.info
    train, test = data["train"].shuffle(1000).batch(16), data["test"].batch(16)

    pretrained = ds.models.load("shapes_modelnet10")
    pretrained.trainable = False
    head = keras.layers.Dense(info.features["label"].num_classes, activation="softmax")
    model = keras.Model(pretrained.input, head(pretrained.get_layer("embedding").output))

    # First the new head alone, then everything, gently.
    for rate in (1e-2, 1e-4):
        model.compile(
            keras.optimizers.Adam(rate), "sparse_categorical_crossentropy", metrics=["accuracy"]
        )
        model.fit(train, epochs=epochs, shuffle=False, verbose=2)
        pretrained.trainable = True
    return model, model.evaluate(test, verbose=0, return_dict=True)["accuracy"]


if __name__ == "__main__":
    model, accuracy = fine_tune(sys.argv[1])
    model.save("fine_tuned.keras")
    print(f"Test accuracy: {accuracy:.0%}. Saved fine_tuned.keras.")
