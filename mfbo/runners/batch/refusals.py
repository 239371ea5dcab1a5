"""Which of Slurm's refusals pass by themselves."""

import re

_VERDICT = "Batch job submission failed:"

# Slurm's text for any breach of policy mentions a submit limit. The limit at fault is named before it, as an error.
_SUBMIT_LIMIT = re.compile(r"(^|error: )(QOS|Assoc)?(Max|Grp)Submit\w+")

# Each has several words, so that none can be the name of a partition or an account.
_OUT_OF_REACH = (
    "unable to contact slurm controller",
    "communication connection failure",
    "connection refused",
    "connection reset by peer",
    "connection timed out",
    "transport endpoint is not connected",
    "socket timed out",
    "timed out after",
    "zero bytes were transmitted",
    "in standby mode",
)
_BUSY = (
    "resource temporarily unavailable",
    "temporarily unable to accept job",
    "job creation temporarily disabled",
    "unable to create job record",
    "job queue full",
    "queue is full",
    "rate limit exceeded",
)


def passes(message: str) -> bool:
    """Whether a refusal is for a limit on submitted jobs, or comes of a controller that is busy or out of reach."""
    if _SUBMIT_LIMIT.search(message):
        return True
    verdict = message.rpartition(_VERDICT)[2].lower()  # Troubles that `sbatch` got over are printed before it.
    return any(phrase in verdict for phrase in (*_OUT_OF_REACH, *_BUSY))
