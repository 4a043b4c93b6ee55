import lightning
import pytest


@pytest.fixture
def trainer(tmp_path):
    def make(**options):
        quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
        checkpoints = {"enable_checkpointing": "callbacks" in options, "default_root_dir": tmp_path}
        return lightning.Trainer(**{**quiet, **checkpoints, **options})

    return make


@pytest.fixture(autouse=True)
def _quiet(recwarn):
    """Keep Lightning's advice on workers and loggers out of the summary."""
