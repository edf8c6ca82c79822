"""The records of a sequence of gamma variables: their values, times, laws and likelihood."""

from ._gamma_records import GammaRecords, Records
from ._methods import Direct, Inversion, Rejection
from ._record import Record

__all__ = ["Direct", "GammaRecords", "Inversion", "Record", "Records", "Rejection"]
