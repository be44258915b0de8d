"""The methods with exact gradients. Each proposes points, and the loop judges them."""
