"""Write tiny models with random weights, and vectors.npz: transformers' results for them and for real ones.

The networks run in double precision, after transformers' Pillow image processors. timm's ResNets are written
here in plain PyTorch, with the steps of timm's `create_transform`.

From the repository's root, with torch and transformers: python -m tests.embedding.reference.make_vectors
"""

import json
import math
import tempfile
from pathlib import Path

import numpy as np
import torch
import transformers as hf
from huggingface_hub import hf_hub_download
from PIL import Image
from safetensors.torch import load_file
from torch.nn import functional

from tests.embedding.reference.pictures import write_pictures

HERE = Path(__file__).parent
TRANSFORMER = {"hidden_size": 8, "num_hidden_layers": 2, "num_attention_heads": 2, "patch_size": 7}
RESNET = {"embedding_size": 4, "depths": [2, 1]}
TINY = {
    "dinov2": (
        hf.Dinov2Model(hf.Dinov2Config(**TRANSFORMER, image_size=49)),
        hf.BitImageProcessorPil(size={"shortest_edge": 37}, crop_size={"height": 28, "width": 35}),
    ),
    "dinov2-gated": (
        hf.Dinov2Model(hf.Dinov2Config(**TRANSFORMER, image_size=21, use_swiglu_ffn=True, qkv_bias=False)),
        hf.BitImageProcessorPil(size={"shortest_edge": 32}, crop_size={"height": 30, "width": 30}),
    ),
    "vit": (
        hf.ViTForImageClassification(hf.ViTConfig(**TRANSFORMER, image_size=28, intermediate_size=12)),
        hf.ViTImageProcessorPil(size={"height": 28, "width": 28}),
    ),
    "resnet-basic": (
        hf.ResNetForImageClassification(hf.ResNetConfig(**RESNET, hidden_sizes=[4, 8], layer_type="basic")),
        hf.ConvNextImageProcessorPil(size={"shortest_edge": 24}),
    ),
    "resnet-bottleneck": (
        hf.ResNetModel(hf.ResNetConfig(**RESNET, hidden_sizes=[12, 16])),
        hf.ConvNextImageProcessorPil(size={"shortest_edge": 24}, crop_pct=0.9),
    ),
}
REAL = {
    "facebook/dinov2-small": ("ed25f3a31f01632728cabb09d1542f84ab7b0056", hf.BitImageProcessorPil),
    "facebook/dinov2-base": ("f9e44c814b77203eaa57a6bdbbd535f21ede1415", hf.BitImageProcessorPil),
    "google/vit-base-patch16-224": ("3f49326eb077187dfe1c2a2bb15fbd74e6ab91e3", hf.ViTImageProcessorPil),
    "microsoft/resnet-50": ("34c2154c194f829b11125337b98c8f5f9965ff19", hf.ConvNextImageProcessorPil),
}
TIMM = {
    "timm/resnet18.a1_in1k": "491b427b45c94c7fb0e78b5474cc919aff584bbf",
    "timm/resnet50.a1_in1k": "767268603ca0cb0bfe326fa87277f19c419566ef",
}


def randomise(model):
    """Draw every weight, since a new model's zeros and ones would hide mistakes."""
    for name, values in model.state_dict().items():
        if name.endswith(("running_var", "normalization.weight")):
            values.uniform_(0.5, 1.5)
        elif values.is_floating_point():
            values.normal_(0, 1 / math.sqrt(values[0].numel()) if values.ndim in (2, 4) else 0.7)


def transformers_vectors(model, processor, pictures):
    pixels = processor(pictures, return_tensors="pt")["pixel_values"]
    output = model.base_model.double().eval()(pixels.double())
    is_resnet = model.config.model_type == "resnet"
    return output.pooler_output.flatten(1) if is_resnet else output.last_hidden_state[:, 0]


def timm_pixels(picture, config):
    """torchvision's Resize, CenterCrop, ToTensor and Normalize."""
    side = config["input_size"][1]
    short = math.floor(side / config["crop_pct"])
    long = int(short * max(picture.size) / min(picture.size))
    width, height = (short, long) if picture.width <= picture.height else (long, short)
    picture = picture.resize((width, height), Image.Resampling[config["interpolation"].upper()])
    top = round((height - side) / 2)
    left = round((width - side) / 2)
    pixels = np.asarray(picture.crop((left, top, left + side, top + side))) / 255
    return torch.from_numpy((pixels - config["mean"]) / config["std"]).permute(2, 0, 1)


def timm_vectors(name, revision, pictures):
    config = json.loads(Path(hf_hub_download(name, "config.json", revision=revision)).read_text())
    stored = load_file(hf_hub_download(name, "model.safetensors", revision=revision))
    weights = {key: values.double() for key, values in stored.items()}

    def layer(x, convolution, norm, stride=1):
        kernel = weights[f"{convolution}.weight"]
        x = functional.conv2d(x, kernel, stride=stride, padding=kernel.shape[-1] // 2)
        parts = ("running_mean", "running_var", "weight", "bias")
        return functional.batch_norm(x, *(weights[f"{norm}.{part}"] for part in parts))

    x = torch.stack([timm_pixels(picture, config["pretrained_cfg"]) for picture in pictures])
    x = functional.max_pool2d(layer(x, "conv1", "bn1", 2).relu(), 3, 2, 1)
    for block in sorted({key[:8] for key in weights if key.startswith("layer")}):
        stride = 2 if block.endswith(".0") and block != "layer1.0" else 1
        if f"{block}.conv3.weight" in weights:
            y = layer(x, f"{block}.conv1", f"{block}.bn1").relu()
            y = layer(y, f"{block}.conv2", f"{block}.bn2", stride).relu()
            y = layer(y, f"{block}.conv3", f"{block}.bn3")
        else:
            y = layer(x, f"{block}.conv1", f"{block}.bn1", stride).relu()
            y = layer(y, f"{block}.conv2", f"{block}.bn2")
        if f"{block}.downsample.0.weight" in weights:
            x = layer(x, f"{block}.downsample.0", f"{block}.downsample.1", stride)
        x = (x + y).relu()
    return x.mean(dim=(2, 3))


@torch.no_grad()
def main():
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as folder:
        pictures = [Image.open(path).convert("RGB") for path in write_pictures(Path(folder))]
    vectors = {}
    for name, (model, processor) in TINY.items():
        randomise(model)
        model.save_pretrained(HERE / name)
        processor.save_pretrained(HERE / name)
        vectors[name] = transformers_vectors(model, processor, pictures)
    for name, (revision, processor) in REAL.items():
        model = hf.AutoModel.from_pretrained(name, revision=revision)
        vectors[name] = transformers_vectors(
            model, processor.from_pretrained(name, revision=revision), pictures
        )
    for name, revision in TIMM.items():
        vectors[name] = timm_vectors(name, revision, pictures)
    arrays = {name.split("/")[-1]: values.float().numpy() for name, values in vectors.items()}
    np.savez_compressed(HERE / "vectors.npz", version=1, **arrays)


if __name__ == "__main__":
    main()
