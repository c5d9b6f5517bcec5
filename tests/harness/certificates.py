"""Keys and certificates for 127.0.0.1, made by `openssl`."""

import subprocess


def certificate(folder, name, *options):
    """Returns the paths of a new key and of its certificate, which by default signs itself."""
    key, cert = folder / f"{name}.key", folder / f"{name}.pem"
    request = f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /O={name}"
    command = "openssl", *request.split(), "-keyout", key, "-out", cert, *options
    subprocess.run(command, check=True, capture_output=True)
    return key, cert


class Authority:
    """Signs certificates, and keeps its files in a folder."""

    def __init__(self, folder):
        self._folder = folder
        self._key, self.cert = certificate(folder, "authority", "-addext", "keyUsage=keyCertSign")

    def sign(self, name):
        signing = "-CA", self.cert, "-CAkey", self._key
        return certificate(self._folder, name, *signing, "-addext", "subjectAltName=IP:127.0.0.1")
