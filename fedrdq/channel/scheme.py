"""What the sending and the receiving end of a channel must agree on."""

from typing import NamedTuple, Protocol

from fedrdq.channel.channel_settings import ChannelSettings
from fedrdq.channel.covariance import Covariance
from fedrdq.channel.payload import Envelope
from fedrdq.channel.shapings import Shaping


class Scheme(NamedTuple):
    """A channel's checked arguments, and the shaping that carries them out."""

    sigma: float
    settings: ChannelSettings
    shaping: Shaping
    covariance: Covariance | None

    def envelope(self, key: bytes, size: int) -> Envelope:
        """The envelope of one key's payloads. It opens none that was made under another scheme."""
        settings = self.settings
        covariance = self.covariance.digest if self.covariance else ""
        shape = settings.weibull_k.hex() if settings.weibull_k else ""
        fields = self.sigma.hex(), settings.lattice, settings.shaping, str(settings.block), shape, covariance
        return Envelope(key, "|".join(fields).encode(), size)


class HasScheme(Protocol):
    """A `Channel`, as its receiving end sees it."""

    @property
    def scheme(self) -> Scheme: ...
