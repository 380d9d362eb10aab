import pytest
import torch

from ddc_lightning.mdp.cores import n_cores, one_thread, product, shared_out


def test_outcomes_keep_their_order_and_the_threads_are_given_back():
    before = torch.get_num_threads()
    assert shared_out(lambda part: (part, n_cores()), range(50)) == [(k, 1) for k in range(50)]
    assert torch.get_num_threads() == n_cores() == before


def test_an_error_in_any_part_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        shared_out(lambda part: 1 / part, range(-20, 20))
    assert shared_out(abs, [-1, -2]) == [1, 2]


@pytest.mark.parametrize("shapes", [((7, 400, 400), (7, 400, 3)), ((3, 90, 80), (80, 70))])
@pytest.mark.parametrize("transposed", [False, True])
def test_product_is_the_matrix_product(shapes, transposed):
    generator = torch.Generator().manual_seed(0)
    left, right = (torch.randn(shape, generator=generator).double() for shape in shapes)
    left = left.mT.contiguous().mT if transposed else left
    torch.testing.assert_close(product(left, right), left @ right)
    with one_thread():
        torch.testing.assert_close(product(left, right), left @ right)
