import pytest


@pytest.fixture(params=["auto", "interior", "ipopt", "sqp"])
def solver(request):
    return request.param
