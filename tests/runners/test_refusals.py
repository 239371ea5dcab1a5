import pytest

from mfbo.errors import StudyError
from mfbo.runners.sbatch import passes
from tests.runners.stand_ins import ORDER, POLICY, on_queue, stand_in

ERROR = "sbatch: error:"
FAILED = f"{ERROR} Batch job submission failed:"


@pytest.mark.parametrize(
    "message",
    [
        f"{ERROR} QOSMaxSubmitJobPerUserLimit {ERROR} {POLICY}",
        f"{ERROR} QOSGrpSubmitJobsLimit {ERROR} {POLICY}",
        f"{ERROR} AssocMaxSubmitJobLimit {ERROR} {POLICY}",
        f"{ERROR} AssocGrpSubmitJobsLimit {ERROR} {POLICY}",
        f"{ERROR} MaxSubmitJobsPerAccount {ERROR} {POLICY}",
        f"{FAILED} Unable to contact slurm controller (connect failure)",
        f"{FAILED} Socket timed out on send/recv operation",
        f"{FAILED} Zero Bytes were transmitted or received",
        f"{FAILED} Slurm backup controller in standby mode",
        f"{FAILED} Resource temporarily unavailable",
        f"{FAILED} Unable to create job record, try again",
        "slurm_load_jobs error: Unable to contact slurm controller (connect failure)",
        "sbatch timed out after 60 s.",
    ],
)
def test_a_submit_limit_or_a_controller_in_trouble_passes(message):
    assert passes(message)


@pytest.mark.parametrize(
    "message",
    [
        f"{ERROR} {POLICY}",
        f"{ERROR} QOSMaxCpuPerUserLimit {ERROR} {POLICY}",
        f"{ERROR} QOSMaxGRESPerUser {ERROR} {POLICY}",
        f"{ERROR} AssocGrpCpuLimit {ERROR} {POLICY}",
        f"{ERROR} AssocGrpCPUMinutesLimit {ERROR} {POLICY}",
        f"{ERROR} invalid partition specified: interconnect {FAILED} Invalid partition name specified",
        f"{ERROR} invalid partition specified: temporary {FAILED} Invalid partition name specified",
        f"{ERROR} invalid partition specified: MaxSubmitJobs {FAILED} Invalid partition name specified",
        f"{ERROR} Give an account and try again {FAILED} Unspecified error",
        f"{ERROR} Slurm temporarily unable to accept job, sleeping and retrying {FAILED} Invalid qos specification",
        f"{FAILED} Required partition not available (inactive or drain)",
    ],
)
def test_any_other_refusal_lasts(message):
    assert not passes(message)


def test_a_job_beyond_a_limit_on_resources_stops_the_study(tmp_path, monkeypatch):
    cluster = stand_in(tmp_path, monkeypatch)
    cluster.write("sbatch.errors", *[f"{ERROR} QOSMaxCpuPerUserLimit {ERROR} {POLICY}"] * 5)
    with pytest.raises(StudyError, match=r"stays pending: .*QOSMaxCpuPerUserLimit"):
        on_queue(tmp_path)(ORDER)
    assert len(cluster.calls("sbatch")) == 3
