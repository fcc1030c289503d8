"""The built wheel, away from the checkout."""

import os
import sys
import zipfile

from tests.running import ROOT, results, succeed


def test_the_wheel_carries_its_configs_and_model(tmp_path):
    succeed(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    assert (tmp_path / "site/bdris_torch/py.typed").exists()
    program = (
        "import sys, bdris_torch.cli.config.keys as c; print(c.config_folder());"
        "from bdris_torch.cli import main; sys.exit(main())"
    )
    arguments = ["evaluate", "model=rayleigh-k16", "channel=rician", "trials=4", "snr_db=[10]", "output_dir=out"]
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    printed = succeed(sys.executable, "-c", program, *arguments, cwd=tmp_path, env=environment)
    assert str(tmp_path / "site/bdris_torch/configs") in printed
    assert [row["receiver"] for row in results(tmp_path / "out")] == ["model", "tucker"]
