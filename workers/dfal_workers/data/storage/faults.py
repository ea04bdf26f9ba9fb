"""obstore's errors in a user's words. Its own text holds the endpoint and the server's reply."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from dfal_workers.errors import InputError

_SETTINGS = {
    "s3": "AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, AWS_REGION and AWS_ENDPOINT_URL",
    "gs": "GOOGLE_APPLICATION_CREDENTIALS",
    "az": "AZURE_STORAGE_ACCOUNT_NAME and AZURE_STORAGE_ACCOUNT_KEY",
}
_STATUS = re.compile(r"status code: (\d{3}[A-Za-z ]*)")
_ODD_KEY = re.compile(r'Path "(.*?)"(?: contained empty|: Encountered illegal)', re.DOTALL)
_UNPACKED_BY_SERVER = re.compile(r"(Content-Length|ETag) Header missing|non-partial response")


class DeniedError(InputError):
    """The host's role may not make this request, though it may make others."""


class OddKeyError(InputError):
    """obstore gives up a whole page of a listing for one key that is no valid path."""


class TranscodedError(InputError):
    """Google's server unpacks an object as it sends it, and so gives no size or range."""


def unusable(cause: str) -> InputError:
    return InputError(f"cannot open the bucket: {cause}")


def suggests_another_region(error: Exception) -> bool:
    """S3 redirects, or else refuses a signature that names the wrong region."""
    return "redirect without LOCATION" in str(error) or "status code: 400" in str(error)


@contextmanager
def explained(scheme: str) -> Iterator[None]:
    try:
        from obstore.exceptions import BaseError
    except ModuleNotFoundError:
        raise unusable("the host has dfal-site without its extra 'buckets'; install that") from None

    try:
        yield
    except InputError:
        raise
    except (BaseError, OSError, ValueError) as error:
        raise _explanation(str(error), scheme) from None
    except BaseException as error:
        # Rust's panic is no `Exception`, and its class cannot be imported.
        if type(error).__name__ != "PanicException":
            raise
        raise unusable(f"a setting is malformed; check the host's {_SETTINGS[scheme]}") from None


def _explanation(text: str, scheme: str) -> InputError:
    if odd := _ODD_KEY.search(text):
        return OddKeyError(
            f"cannot list the folder: a key that begins {odd[1]!r} holds '//', a step of dots or "
            "a control character; rename or delete that object"
        )
    if scheme == "gs" and _UNPACKED_BY_SERVER.search(text):
        return TranscodedError(
            "the server unpacks this object as it sends it; store it without Content-Encoding: gzip"
        )
    if "No CA certificates" in text:
        return unusable(
            "the host has no TLS certificates; install ca-certificates, or set SSL_CERT_FILE"
        )
    advice = f"check the host's {_SETTINGS[scheme]}"
    status = _STATUS.search(text)
    if "NoSuchBucket" in text or "ContainerNotFound" in text:
        cause = "there is no such bucket"
    elif "redirect without LOCATION" in text:
        cause = "it is in another region"
    elif "credential provider" in text or "Credentials {" in text:
        cause = "the host's credentials cannot be used"
    elif status is not None:
        cause = f"the server answered {status[1].strip()}"
    elif "error sending request" in text.lower():
        cause = "no server answered"
    else:
        cause = "the request failed"
    if status is not None and status[1].startswith(("401", "403")):
        rights = "and that its role may list the folder and read its objects"
        return DeniedError(f"cannot open the bucket: {cause}; {advice}, {rights}")
    return unusable(f"{cause}; {advice}")
