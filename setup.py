"""Maps the repository's folders into the one import package. Metadata is in pyproject.toml."""

from setuptools import find_packages, setup

SHIPPED = {"layercast.policies": "policies", "layercast.topologies": "mininet_topos"}

setup(
    packages=[*find_packages("controller"), *SHIPPED],
    package_dir={"layercast": "controller/layercast", **SHIPPED},
    package_data={
        "layercast": ["py.typed"],
        "layercast.web": ["static/*"],
        **{package: ["*.yaml"] for package in SHIPPED},
    },
)
