from importlib.resources import files

import npe2

from napari_laueot import plugin
from support import ROOT


def test_the_installed_manifest_is_the_one_at_the_top_and_its_commands_exist():
    assert (files("napari_laueot_manifest") / "napari.yaml").read_text() == (
        ROOT / "napari.yaml"
    ).read_text()
    npe2.PluginManifest.from_distribution("napari-laueot").validate_imports()


def test_the_reader_takes_only_what_is_ours(image_folder, tmp_path):
    (tmp_path / "other.yaml").write_text("channels: [a]")
    (tmp_path / "other.zarr").mkdir()
    assert not any(
        plugin.get_reader(str(tmp_path / name)) for name in ("other.yaml", "other.zarr", "nothing")
    )
    for name, kinds in (
        ("experiment.yaml", ["image"] * 2),
        ("detector_0", ["image"]),
        ("run.zarr", ["image"] * 2 + ["points"] * 2),
    ):
        layers = plugin.get_reader(str(image_folder / name))(str(image_folder / name))
        assert [kind for _, _, kind in layers] == kinds and layers[0][0].shape == (6, 400, 400)


def test_the_sample_is_small():
    assert sum(file.stat().st_size for file in (ROOT / "sample_data").rglob("*.*")) < 3_000_000


def test_anybodys_points_are_saved_even_if_our_writer_comes_first(tmp_path):
    from napari.layers import Points

    plugins = npe2.PluginManager()
    for package in ("napari-laueot", "napari"):
        plugins.register(npe2.PluginManifest.from_distribution(package))
    plugins.activate("napari-laueot")
    writer, path = plugins.get_writer(str(tmp_path / "mine.csv"), ["points"])
    layer = Points([[1, 2], [3, 4]], features={"kind": ["a", "b"]})
    written = writer.exec(args=(path, *layer.as_layer_data_tuple()[:2]), _registry=plugins.commands)
    assert writer.plugin_name == "napari-laueot" and written == [path]
    assert (tmp_path / "mine.csv").read_text().split()[::2] == [
        "index,axis-0,axis-1,kind",
        "1,3,4,b",
    ]
