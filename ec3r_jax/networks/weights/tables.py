"""Key tables: the official name and layout of every weight of every network."""

from ec3r_jax.networks.weights.mapping import Rule, Table

LINEAR = (1, 0)
CONVOLUTION = (2, 3, 1, 0)
TRANSPOSED_CONVOLUTION = (0, 2, 3, 1)


def _layer(ours: str, theirs: str, axes: tuple[int, ...]) -> Table:
    return {
        f"{ours}.kernel": Rule((f"{theirs}.weight",), axes),
        f"{ours}.bias": Rule((f"{theirs}.bias",)),
    }


def _norm(ours: str, theirs: str) -> Table:
    return {f"{ours}.scale": Rule((f"{theirs}.weight",)), f"{ours}.bias": Rule((f"{theirs}.bias",))}


def _tokens(ours: str, theirs: str) -> Table:
    return {ours: Rule((theirs,), batched=True)}


def _blocks(ours: str, stack: str) -> Table:
    """Every weight that a block can have; a model looks up only those that it has."""
    theirs = stack + ".{}"
    return {
        **_norm(f"{ours}.norm1", f"{theirs}.norm1"),
        **_layer(f"{ours}.qkv", f"{theirs}.attn.qkv", LINEAR),
        **_norm(f"{ours}.q_norm", f"{theirs}.attn.q_norm"),
        **_norm(f"{ours}.k_norm", f"{theirs}.attn.k_norm"),
        **_layer(f"{ours}.proj", f"{theirs}.attn.proj", LINEAR),
        f"{ours}.scale1": Rule((f"{theirs}.ls1.gamma",)),
        **_norm(f"{ours}.norm2", f"{theirs}.norm2"),
        **_layer(f"{ours}.fc1", f"{theirs}.mlp.fc1", LINEAR),
        **_layer(f"{ours}.fc2", f"{theirs}.mlp.fc2", LINEAR),
        f"{ours}.scale2": Rule((f"{theirs}.ls2.gamma",)),
    }


def _head_levels(ours: str, theirs: str, project: str, resize: str) -> Table:
    table: Table = {}
    for i in range(4):
        level, fusion = f"{ours}.levels.{i}", f"{theirs}.scratch.refinenet{i + 1}"
        table |= _layer(f"{level}.project", f"{theirs}.{project.format(i)}", CONVOLUTION)
        table |= _layer(f"{level}.enlarge", f"{theirs}.{resize.format(i)}", TRANSPOSED_CONVOLUTION)
        table |= _layer(f"{level}.shrink", f"{theirs}.{resize.format(i)}", CONVOLUTION)
        table |= _layer(f"{level}.adapt", f"{theirs}.scratch.layer{i + 1}_rn", CONVOLUTION)
        for conv in ("conv1", "conv2"):
            table |= _layer(f"{level}.lateral.{conv}", f"{fusion}.resConfUnit1.{conv}", CONVOLUTION)
            table |= _layer(f"{level}.refine.{conv}", f"{fusion}.resConfUnit2.{conv}", CONVOLUTION)
        table |= _layer(f"{level}.output", f"{fusion}.out_conv", CONVOLUTION)
    return table


def _units(ours: str, theirs: str, count: int) -> Table:
    table: Table = {}
    for i in range(count):
        table[f"{ours}.layers.{i}.kernel"] = Rule((f"{theirs}.{i}.layer.0.weight",), CONVOLUTION)
        table[f"{ours}.layers.{i}.mean"] = Rule((f"{theirs}.{i}.layer.1.running_mean",))
        table[f"{ours}.layers.{i}.variance"] = Rule((f"{theirs}.{i}.layer.1.running_var",))
    return table


XFEAT: Table = {
    **_units("block1", "block1", 4),
    **_layer("skip", "skip1.1", CONVOLUTION),
    **_units("block2", "block2", 2),
    **_units("block3", "block3", 3),
    **_units("block4", "block4", 3),
    **_units("block5", "block5", 4),
    **_units("fusion", "block_fusion", 2),
    **_layer("fusion_output", "block_fusion.2", CONVOLUTION),
    **_units("reliability", "heatmap_head", 2),
    **_layer("reliability_output", "heatmap_head.2", CONVOLUTION),
    **_units("keypoint", "keypoint_head", 3),
    **_layer("keypoint_output", "keypoint_head.3", CONVOLUTION),
}
XFEAT_UNUSED = r"fine_matcher\..*|.*\.num_batches_tracked"

VGGT: Table = {
    **_layer("encoder.patches", "aggregator.patch_embed.patch_embed.proj", CONVOLUTION),
    **_tokens("encoder.class_token", "aggregator.patch_embed.cls_token"),
    **_tokens("encoder.positions", "aggregator.patch_embed.pos_embed"),
    **_tokens("encoder.registers", "aggregator.patch_embed.register_tokens"),
    **_blocks("encoder.blocks", "aggregator.patch_embed.blocks"),
    **_norm("encoder.norm", "aggregator.patch_embed.norm"),
    **_tokens("aggregator.camera_token", "aggregator.camera_token"),
    **_tokens("aggregator.registers", "aggregator.register_token"),
    **_blocks("aggregator.frame_blocks", "aggregator.frame_blocks"),
    **_blocks("aggregator.global_blocks", "aggregator.global_blocks"),
    **_norm("camera_head.token_norm", "camera_head.token_norm"),
    **_tokens("camera_head.empty_pose", "camera_head.empty_pose_tokens"),
    **_layer("camera_head.embed_pose", "camera_head.embed_pose", LINEAR),
    **_layer("camera_head.modulation", "camera_head.poseLN_modulation.1", LINEAR),
    **_blocks("camera_head.trunk", "camera_head.trunk"),
    **_norm("camera_head.trunk_norm", "camera_head.trunk_norm"),
    **_layer("camera_head.fc1", "camera_head.pose_branch.fc1", LINEAR),
    **_layer("camera_head.fc2", "camera_head.pose_branch.fc2", LINEAR),
    **_norm("depth_head.norm", "depth_head.norm"),
    **_head_levels("depth_head", "depth_head", "projects.{}", "resize_layers.{}"),
    **_layer("depth_head.conv1", "depth_head.scratch.output_conv1", CONVOLUTION),
    **_layer("depth_head.conv2", "depth_head.scratch.output_conv2.0", CONVOLUTION),
    **_layer("depth_head.output", "depth_head.scratch.output_conv2.2", CONVOLUTION),
}
VGGT_UNUSED = r"(point_head|track_head)\..*|aggregator\.patch_embed\.mask_token"

FAST3R: Table = {
    **_layer("patches", "encoder.patch_embed.proj", CONVOLUTION),
    **_blocks("encoder_blocks", "encoder.enc_blocks"),
    **_norm("encoder_norm", "encoder.enc_norm"),
    **_layer("decoder_input", "decoder.decoder_embed", LINEAR),
    **_blocks("decoder_blocks", "decoder.dec_blocks"),
    **_norm("decoder_norm", "decoder.dec_norm"),
    **_head_levels("head", "downstream_head.dpt", "act_postprocess.{}.0", "act_postprocess.{}.1"),
    **_layer("head.conv1", "downstream_head.dpt.head.0", CONVOLUTION),
    **_layer("head.conv2", "downstream_head.dpt.head.2", CONVOLUTION),
    **_layer("head.output", "downstream_head.dpt.head.4", CONVOLUTION),
}
FAST3R_UNUSED = r"downstream_head_local\..*|.*\.refinenet4\.resConfUnit1\..*"
# The official model holds these tensors under two names, and a file may have either or both.
FAST3R_ALIASES = {
    f"downstream_head.dpt.scratch.layer_rn.{i}.weight": (
        f"downstream_head.dpt.scratch.layer{i + 1}_rn.weight"
    )
    for i in range(4)
}

_QKV = [f"encoder.layer.{{}}.attention.attention.{name}" for name in ("query", "key", "value")]
DINOV2: Table = {
    **_layer("patches", "embeddings.patch_embeddings.projection", CONVOLUTION),
    **_tokens("class_token", "embeddings.cls_token"),
    **_tokens("positions", "embeddings.position_embeddings"),
    **_blocks("blocks", "encoder.layer"),
    "blocks.qkv.kernel": Rule(tuple(f"{name}.weight" for name in _QKV), LINEAR),
    "blocks.qkv.bias": Rule(tuple(f"{name}.bias" for name in _QKV)),
    **_layer("blocks.proj", "encoder.layer.{}.attention.output.dense", LINEAR),
    "blocks.scale1": Rule(("encoder.layer.{}.layer_scale1.lambda1",)),
    "blocks.scale2": Rule(("encoder.layer.{}.layer_scale2.lambda1",)),
    **_norm("norm", "layernorm"),
}
DINOV2_UNUSED = r"embeddings\.mask_token"
